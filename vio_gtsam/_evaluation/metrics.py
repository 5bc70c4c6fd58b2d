"""One call that scores a trajectory."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from evo.core.geometry import accumulated_distances

from vio_gtsam._config.schema import AlignmentName, EvaluationSettings
from vio_gtsam._evaluation.alignment import ALIGNMENT_WORDS, Alignment, align, best_scale, spread_m
from vio_gtsam._evaluation.association import spanned
from vio_gtsam._evaluation.body_frame import body_frame_notes
from vio_gtsam._evaluation.consistency import Nees, mean_nees, world_errors
from vio_gtsam._evaluation.pairing import Pairs, pair, pairing_notes, shape_notes
from vio_gtsam._evaluation.pose_errors import (
    PoseErrors,
    absolute_errors,
    absolute_rmse_m,
    relative_errors,
    save_archive,
)
from vio_gtsam.sensors import Trajectory

# An estimate still covers the time between two poses this far apart, as keyframes may be.
_COVERED_INTERVAL_S = 1.0
# Odometry that works is off by about a hundredth of its path, and by centimetres at rest.
_DIVERGED_SHARE_OF_PATH = 0.1
_DIVERGED_M_PER_M = 0.5
_DIVERGED_AT_LEAST_M = 0.5


@dataclass(frozen=True)
class Evaluation:
    """The scores of one trajectory."""

    pairs: Pairs
    alignment_name: AlignmentName
    alignment: Alignment
    ate_rmse_m: float  # SE(3)-aligned, whatever the chosen alignment
    ate_posyaw_rmse_m: float
    sim3_scale: float | None  # true size over estimated size
    ate: PoseErrors  # under the chosen alignment
    rpe_per_metre: PoseErrors | None
    rpe_per_second: PoseErrors | None
    nees: Nees | None
    coverage: float  # the share of the recording, or else of the ground truth, that has poses
    path_length_m: float  # of the ground truth, where it was compared
    notes: tuple[str, ...]  # why a figure is missing, or means less than it seems to

    @property
    def rpe_by_unit(self) -> dict[str, PoseErrors]:
        """Those of the two relative errors that there are."""
        both = {"metre": self.rpe_per_metre, "second": self.rpe_per_second}
        return {unit: errors for unit, errors in both.items() if errors}

    @property
    def diverged(self) -> bool:
        return self.divergence is not None

    @property
    def divergence(self) -> str | None:
        """The rule that fired. On a path that winds about one room, only the drift shows it.

        On a wide one, the steps by which a scale is corrected are no divergence.
        """
        ate_m, path_m, drift = self.ate_rmse_m, self.path_length_m, self.rpe_per_metre
        if not ate_m > _DIVERGED_AT_LEAST_M:
            return None
        if ate_m > _DIVERGED_SHARE_OF_PATH * path_m:
            limit = f"{_DIVERGED_SHARE_OF_PATH:.0%} of the path's {path_m:.1f} m"
            return f"its ATE of {ate_m:.2f} m is over {limit}"
        is_blurred = ate_m > _DIVERGED_SHARE_OF_PATH * spread_m(self.pairs.T_truth)[0]
        if is_blurred and drift and drift.rmse_m > _DIVERGED_M_PER_M:
            return f"its RPE of {drift.rmse_m:.2f} m a metre is over {_DIVERGED_M_PER_M}"
        return None

    def as_dict(self) -> dict[str, Any]:
        """For metrics.json. A figure that does not apply is None."""
        per_metre, per_second = self.rpe_per_metre, self.rpe_per_second
        return {
            "ate_rmse_m": self.ate_rmse_m,
            "ate_posyaw_rmse_m": self.ate_posyaw_rmse_m,
            "coverage": self.coverage,
            "rpe_m_per_m": per_metre and per_metre.rmse_m,
            "rpe_deg_per_m": per_metre and per_metre.rmse_deg,
            "rpe_m_per_s": per_second and per_second.rmse_m,
            "rpe_deg_per_s": per_second and per_second.rmse_deg,
            "nees_orientation": self.nees and self.nees.orientation,
            "nees_position": self.nees and self.nees.position,
            "sim3_scale": self.sim3_scale,
            "path_length_m": self.path_length_m,
            "evaluation": {
                "align": self.alignment_name,
                "pairing": "interpolated" if self.pairs.interpolated else "nearest",
                **{name: errors.as_dict() for name, errors in self._metrics().items()},
                "notes": list(self.notes),
            },
        }

    def summary(self, covered: str = "") -> str:
        """A few lines to print."""
        aligned = ALIGNMENT_WORDS[self.alignment_name]
        ate = f"{self.ate.rmse_m:.4f} m, {self.ate.rmse_deg:.2f} deg ({aligned})"
        lines = [("ATE", f"{ate}, coverage {self.coverage:.1%}{covered}")]
        others = {"se3": self.ate_rmse_m, "posyaw": self.ate_posyaw_rmse_m}
        for name, words in ALIGNMENT_WORDS.items():
            if name in others and name != self.alignment_name:
                lines.append(("", f"{others[name]:.4f} m ({words})"))
        for unit, rpe in self.rpe_by_unit.items():
            lines.append(("RPE", f"{rpe.rmse_m:.4f} m, {rpe.rmse_deg:.3f} deg per {unit}"))
        if self.nees:
            nees = f"{self.nees.orientation:.2f} orientation, {self.nees.position:.2f} position"
            lines.append(("NEES", f"{nees} (3 is ideal)"))
        scale = f", Sim(3) scale {self.sim3_scale:.4f}" if self.sim3_scale else ""
        lines.append(("Path", f"{self.path_length_m:.1f} m, {len(self.pairs.t_ns)} poses{scale}"))
        lines += [("Note", note) for note in self.notes]
        return "\n".join(f"{label:6}{text}" for label, text in lines)

    def save_archives(self, folder: Path, name: str | None = None) -> None:
        """Writes `folder`/evo/*.zip. `evo_res` labels them `name`, by default the folder's."""
        name = name or folder.resolve().name
        (folder / "evo").mkdir(parents=True, exist_ok=True)
        for metric, errors in self._metrics().items():
            save_archive(folder / "evo" / f"{metric}_translation.zip", errors.translation, name)
            save_archive(folder / "evo" / f"{metric}_rotation.zip", errors.rotation, name)

    def _metrics(self) -> dict[str, PoseErrors]:
        return {"ate": self.ate} | {f"rpe_per_{unit}": x for unit, x in self.rpe_by_unit.items()}


def evaluate(
    estimate: Trajectory,
    groundtruth: Trajectory,
    settings: EvaluationSettings,
    covariance: np.ndarray | None = None,
    frame_t_ns: np.ndarray | None = None,
) -> Evaluation:
    """Score `estimate`. Raises InputError, saying why, if too little of it has ground truth.

    Give `covariance` (n, 6, 6) only where NEES applies: the run started from ground truth, and its
    gauge is not free. Coverage is of `frame_t_ns`, the recording's frames, or else of the truth.
    """
    pairs = pair(estimate, groundtruth, settings)
    t_ns, T_truth = pairs.t_ns, pairs.T_truth
    names: set[AlignmentName] = {"se3", "posyaw", settings.align}
    alignments = {name: align(name, pairs.T_estimate, T_truth) for name in names}
    T_aligned = {name: alignments[name].apply(pairs.T_estimate) for name in names}
    T_chosen = T_aligned[settings.align]
    ate_rmse_m = absolute_rmse_m(T_aligned["se3"], T_truth)

    travelled_m = accumulated_distances(T_truth[:, :3, 3])
    elapsed_s = (t_ns - t_ns[0]) / 1e9
    per_metre = relative_errors(t_ns, T_chosen, T_truth, travelled_m, "m")
    per_second = relative_errors(t_ns, T_chosen, T_truth, elapsed_s, "s")
    notes = [*pairing_notes(pairs, estimate), *shape_notes(T_truth, ate_rmse_m)]
    notes += body_frame_notes(pairs)
    if per_metre is None:
        notes.append(f"No RPE per metre: the {travelled_m[-1]:.2f} m scored hold no step of 1 m.")
    if per_second is None:
        notes.append(f"No RPE per second: the {elapsed_s[-1]:.2f} s scored hold no step of 1 s.")

    nees = None
    if covariance is not None:
        nees = mean_nees(world_errors(estimate, covariance, groundtruth, settings.max_gap_s))
        if nees is None:
            notes.append("No NEES: no pose after the first second has a usable covariance.")

    wanted_ns = groundtruth.t_ns if frame_t_ns is None else frame_t_ns
    return Evaluation(
        pairs=pairs,
        alignment_name=settings.align,
        alignment=alignments[settings.align],
        ate_rmse_m=ate_rmse_m,
        ate_posyaw_rmse_m=absolute_rmse_m(T_aligned["posyaw"], T_truth),
        sim3_scale=best_scale(alignments["se3"].R, pairs.T_estimate, T_truth),
        ate=absolute_errors(t_ns, T_chosen, T_truth, ALIGNMENT_WORDS[settings.align]),
        rpe_per_metre=per_metre,
        rpe_per_second=per_second,
        nees=nees,
        coverage=float(spanned(estimate.t_ns, wanted_ns, _COVERED_INTERVAL_S).mean()),
        path_length_m=float(travelled_m[-1]),
        notes=tuple(notes),
    )
