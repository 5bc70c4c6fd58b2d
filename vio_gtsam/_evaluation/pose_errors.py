"""Absolute and relative pose errors, computed by evo.

Only `evo.core` is imported. `evo.tools` would create or rewrite the user's ~/.evo.
"""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from evo.core.metrics import APE, RPE, PoseRelation
from evo.core.result import Result
from evo.core.trajectory import PosePath3D

# A step that overshoots its length by this factor has crossed a gap.
_LONGEST_STEP = 2.0
# Stamps jitter: 20 frames at 20 Hz must count as one second.
_STEP_TOLERANCE = 1e-4


@dataclass(frozen=True)
class PoseErrors:
    """evo's results for one metric: metres and degrees."""

    translation: Result
    rotation: Result

    @property
    def rmse_m(self) -> float:
        return self.translation.stats["rmse"]

    @property
    def rmse_deg(self) -> float:
        return self.rotation.stats["rmse"]

    def as_dict(self) -> dict[str, object]:
        return {
            "count": len(self.translation.np_arrays["error_array"]),
            "translation_m": self.translation.stats,
            "rotation_deg": self.rotation.stats,
        }


def absolute_errors(
    t_ns: np.ndarray, T_estimate: np.ndarray, T_truth: np.ndarray, how_aligned: str
) -> PoseErrors:
    paths = _path(T_truth), _path(T_estimate)
    return _errors(APE, paths, t_ns, slice(None), f"({how_aligned})")


def absolute_rmse_m(T_estimate: np.ndarray, T_truth: np.ndarray) -> float:
    metric = APE(PoseRelation.translation_part)
    metric.process_data((_path(T_truth), _path(T_estimate)))
    return float(metric.get_all_statistics()["rmse"])


def relative_errors(
    t_ns: np.ndarray, T_estimate: np.ndarray, T_truth: np.ndarray, progress: np.ndarray, unit: str
) -> PoseErrors | None:
    """Over consecutive steps of one unit of `progress` (n,); None if there is no such step."""
    rows = _step_rows(progress)
    whole = np.diff(progress[rows]) <= _LONGEST_STEP
    if not whole.any():
        return None
    paths = _path(T_truth[rows]), _path(T_estimate[rows])
    return _errors(RPE, paths, t_ns[rows[1:]], whole, f"for delta = 1 ({unit})")


def save_archive(path: Path, result: Result, estimate_name: str) -> None:
    """In the zip layout that `evo_res` reads."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("info.json", json.dumps(result.info | {"est_name": estimate_name}))
        archive.writestr("stats.json", json.dumps(result.stats))
        for name, array in result.np_arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, array)
            archive.writestr(f"{name}.npy", buffer.getvalue())


def _step_rows(progress: np.ndarray) -> np.ndarray:
    """The first row, then each row that is at least one unit beyond the one chosen before it."""
    following = np.searchsorted(progress, progress + 1 - _STEP_TOLERANCE)
    rows = [0]
    while following[rows[-1]] < len(progress):
        rows.append(following[rows[-1]])
    return np.array(rows)


def _path(T: np.ndarray) -> PosePath3D:
    return PosePath3D(poses_se3=list(T))


def _errors(
    kind: type[APE] | type[RPE],
    paths: tuple[PosePath3D, PosePath3D],
    t_ns: np.ndarray,
    kept: slice | np.ndarray,
    subtitle: str,
) -> PoseErrors:
    translation = kind(PoseRelation.translation_part)
    translation.process_data(paths)
    # evo's ‖R − I‖ = √8 sin(angle / 2) is ten times faster than its angle.
    chord = kind(PoseRelation.rotation_part)
    chord.process_data(paths)
    rotation = kind(PoseRelation.rotation_angle_deg)
    rotation.error = np.degrees(2 * np.arcsin(np.minimum(chord.error / np.sqrt(8), 1)))

    def result_of(metric: APE | RPE) -> Result:
        metric.error = metric.error[kept]
        result = metric.get_result("ground truth")
        result.info["title"] = f"{result.info['title'].splitlines()[0]}\n{subtitle}"
        result.stats = {name: float(value) for name, value in result.stats.items()}
        result.add_np_array("timestamps", t_ns[kept] / 1e9)
        result.add_np_array("seconds_from_start", (t_ns[kept] - t_ns[0]) / 1e9)
        return result

    return PoseErrors(result_of(translation), result_of(rotation))
