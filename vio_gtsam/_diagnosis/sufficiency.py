"""Whether there are enough tracks, and enough acceleration for one camera to find the scale."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.turns.camera import FEWEST_TRACKS, CameraTurns
from vio_gtsam._estimator.turns.gyro import RunningIntegral
from vio_gtsam._geometry import exp_so3, rotated

_MOST_STARVED_SHARE = 0.2
_LEAST_SURVIVING_SHARE = 0.3
_BLOCK_S = 0.2  # long enough to average vibration out
_FEWEST_BLOCKS = 3
_LEAST_CHANGE_M_S2 = 0.1


@dataclass
class FeatureCounts:
    frames: int = 0
    starved_frames: int = 0
    observations: int = 0

    def add_frame(self, tracks: int) -> None:
        self.frames += 1
        self.starved_frames += tracks < FEWEST_TRACKS
        self.observations += tracks

    def finding(self, turns: CameraTurns, span_s: float) -> Finding:
        frames = max(self.frames, 1)
        evidence = (
            f"{self.observations / frames:.0f} tracks a frame in {self.frames} frames; "
            f"{self.starved_frames} have fewer than {FEWEST_TRACKS}."
        )
        if not self.frames or self.starved_frames / frames > _MOST_STARVED_SHARE:
            remedy = "Check the exposure, the focus and the mask, and face something with texture."
            return Finding("warning", "features", evidence, remedy)
        if turns.started:
            evidence += f" {turns.survived / turns.started:.0%} last another {span_s:g} s."
        if turns.survived < _LEAST_SURVIVING_SHARE * turns.started:
            remedy = "Look for motion blur, or for track ids that change from frame to frame."
            return Finding("warning", "features", evidence, remedy)
        return Finding("ok", "features", evidence)


def excitation_findings(
    gyro: RunningIntegral, accel: RunningIntegral, span_s: tuple[float, float], stereo: bool
) -> list[Finding]:
    edges_s = np.arange(*span_s, _BLOCK_S)
    blocks_s = np.column_stack([edges_s[:-1], edges_s[1:]])
    if len(blocks_s) < _FEWEST_BLOCKS:
        return []
    rates, forces = gyro.mean(blocks_s), accel.mean(blocks_s)
    # Gravity cancels between neighbouring blocks once the turn between them is undone.
    changes = rotated(exp_so3((rates[1:] + rates[:-1]) / 2 * _BLOCK_S), forces[1:]) - forces[:-1]
    change_m_s2, rate_rad_s = _peak(changes), _peak(rates)
    evidence = (
        f"In {edges_s[-1] - edges_s[0]:.0f} s, turns reach {np.degrees(rate_rad_s):.0f}°/s, and "
        f"the acceleration changes by up to {change_m_s2:.2f} m/s² in {_BLOCK_S:g} s."
    )
    if stereo or change_m_s2 >= _LEAST_CHANGE_M_S2:
        return [Finding("ok", "excitation", evidence)]
    remedy = f"One camera needs about {_LEAST_CHANGE_M_S2:g} to find the scale: vary the speed."
    return [Finding("warning", "excitation", evidence, remedy)]


def _peak(vectors: np.ndarray) -> float:
    """The size that one in fifty exceeds, about the median, which takes a bias out."""
    return float(np.quantile(np.linalg.norm(vectors - np.median(vectors, axis=0), axis=1), 0.98))
