"""When the smoother is updated, and which keyframes then leave the window."""

from vio_gtsam._config.estimator import EstimatorSettings, KeyframeSettings
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam._estimator.sensors.vision.parallax import parallax_rad, tracked_share
from vio_gtsam.sensors import Rig

JITTER_S = 0.01  # of stamps
LONGEST_BLINK_S = 0.4  # tracks may come back after a few frames without any
_MIN_INTERVAL_S = 0.04  # closer states add conditioning trouble and no information
_MAX_DRIFT_SIGMAS = 0.35
_NOISY_GYRO_INTERVAL_S = 0.15
_EARLY_WITH_DEPTH, _LATE_WITHOUT_DEPTH = 0.7, 1.4
_HOVER_TRACKED_SHARE = 0.85
_UNSETTLED_WINDOWS = 2


def keyframe_interval_s(rig: Rig, settings: EstimatorSettings, noise: ImuNoiseModel) -> float:
    """Frames between keyframes lean on the gyro, so a noisy one shortens the interval."""
    if not rig.cameras:
        return settings.keyframes.interval_s
    drift_px_per_root_s = noise.densities[0] * rig.cameras[0].model.focal_px
    trusted_s = (_MAX_DRIFT_SIGMAS * settings.landmarks.sigma_px / drift_px_per_root_s) ** 2
    return min(settings.keyframes.interval_s, max(trusted_s, _NOISY_GYRO_INTERVAL_S))


def is_keyframe(
    settings: KeyframeSettings, interval_s: float, keyframe: Frame, frame: Frame
) -> bool:
    if frame.lead in frame.idle and frame.tracks:
        return False
    elapsed_s = (frame.t_imu_ns - keyframe.t_imu_ns) * 1e-9
    is_blink = frame.tracks < MIN_SHARED_TRACKS <= keyframe.tracks and frame.steps.gap_age_s is None
    if elapsed_s < (interval_s + LONGEST_BLINK_S if is_blink else _MIN_INTERVAL_S):
        return False
    due_s = interval_s - JITTER_S
    if frame.has_depth or keyframe.has_depth:  # few frames have depths, and a keyframe should
        due_s *= _EARLY_WITH_DEPTH if frame.has_depth else _LATE_WITHOUT_DEPTH
    return (
        elapsed_s > due_s
        or frame.steps.gap_age_s is not None
        or tracked_share(keyframe, frame) < settings.min_tracked_share
    )


def leaving_keyframes(graph: Graph, is_settled: bool) -> list[int]:
    """The oldest keyframes beyond the window's length, or a recent one while hovering.

    Marginalising freezes the linearisation, so a window whose scale is still unsure grows instead.
    """
    numbers, length = graph.numbers, graph.settings.smoother.window
    if not is_settled and len(numbers) <= _UNSETTLED_WINDOWS * length:
        return []
    if len(numbers) >= 4 and _is_hovering(graph):
        return [numbers[-3]]  # not a later one: the newest frames rest on the last two
    return numbers[:-length][: 2 if is_settled else 1]


def _is_hovering(graph: Graph) -> bool:
    earlier, _, later, _ = graph.measurements.keyframes[-4:]
    if not later.frame.tracks or tracked_share(earlier.frame, later.frame) < _HOVER_TRACKED_SHARE:
        return False
    cameras, lead = graph.vision.cameras, later.frame.lead
    T_world_body = graph.variables.T_world_body([earlier.number, later.number])
    R_earlier, R_later = (T_world_body @ cameras.T_body_cam[lead])[:, :3, :3]
    parallax = parallax_rad(earlier.frame, later.frame, R_later.T @ R_earlier)
    return parallax * cameras.focal_px[lead] < graph.settings.keyframes.min_parallax_px
