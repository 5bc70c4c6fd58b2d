"""Checks of the tracks alone: spots that are fixed in the image, and a stereo pair's matches."""

from collections.abc import Sequence

import numpy as np

from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.sensors.vision.calibration import STEREO_COSINE
from vio_gtsam._estimator.turns.camera import FEWEST_TRACKS
from vio_gtsam._geometry import inverse
from vio_gtsam.cameras._resolution import reduction_factor
from vio_gtsam.sensors import Rig, TrackedFrame

_STEP_FRAMES, _MOST_PAIRS = 3, 60
_MOVING_PX, _FIXED_PX = 4.0, 0.5
_FEWEST_PAIRS, _MOST_FIXED_SHARE = 8, 0.1
_LEAST_SPREAD = 0.15  # of the image's size; the far points on a horizon lie closer together
LEAST_STEREO_SHARE = 0.2
EXCHANGE_CAMERAS = "Exchange the two cameras' images, topics or numbers, but not their calibration."


def fixed_spots_finding(frames: Sequence[TrackedFrame], rig: Rig) -> Finding:
    stride = max(_STEP_FRAMES, len(frames) // _MOST_PAIRS)
    shares, spots, size_px = [], [np.empty((0, 2))], rig.cameras[0].model.size_px
    for earlier, later in zip(frames[::stride], frames[_STEP_FRAMES::stride], strict=False):
        before_px, after_px = _shared(earlier, 0, later, 0)
        flow_px = np.linalg.norm(after_px - before_px, axis=1) / reduction_factor(size_px)
        if len(flow_px) >= FEWEST_TRACKS and np.quantile(flow_px, 0.75) > _MOVING_PX:
            shares.append(np.mean(flow_px < _FIXED_PX))
            spots.append(before_px[flow_px < _FIXED_PX])
    share = float(np.median(shares)) if len(shares) >= _FEWEST_PAIRS else 0.0
    evidence = f"{share:.0%} of the tracks stay fixed in the image while the others move."
    if share < _MOST_FIXED_SHARE or (np.vstack(spots).std(0) / size_px).min() < _LEAST_SPREAD:
        return Finding("ok", "fixed spots", evidence)
    remedy = (
        "Switch off the camera's dot projector (the emitter of a RealSense), clean the lens, or "
        "hide parts of the rig with frontend.mask."
    )
    return Finding("warning", "fixed spots", evidence, remedy)


def is_stereo_pair(rig: Rig) -> bool:
    """Whether the first two cameras look the same way, so that they should share most tracks."""
    axes = [camera.T_body_cam[:3, 2] for camera in rig.cameras[:2]]
    return len(axes) == 2 and axes[0] @ axes[1] > STEREO_COSINE


def stereo_shares(frames: Sequence[TrackedFrame], rig: Rig) -> tuple[float, float]:
    """Of the first camera's tracks: those that the second sees in front of it, and behind it."""
    first, second = rig.cameras[:2]
    T_second_first = inverse(second.T_body_cam) @ first.T_body_cam
    counts = np.zeros(3)
    for frame in frames[:: 1 + len(frames) // _MOST_PAIRS]:
        first_px, second_px = _shared(frame, 0, frame, 1)
        at_infinity = first.model.unproject(first_px) @ T_second_first[:3, :3].T
        parallax = (second.model.unproject(second_px) - at_infinity) @ T_second_first[:3, 3]
        counts += (parallax > 0).sum(), (parallax < 0).sum(), (frame.camera == 0).sum()
    in_front, behind = counts[:2] / max(counts[2], 1)
    return float(in_front), float(behind)


def stereo_finding(in_front: float, behind: float, if_exchanged: float) -> Finding:
    """`if_exchanged` is the share in front with the two images exchanged, if that was tried."""
    evidence = f"The second camera finds {in_front:.0%} of the tracks in front of it"
    if (better := max(behind, if_exchanged)) > max(2 * in_front, LEAST_STEREO_SHARE):
        evidence += f", but {better:.0%} if the cameras are swapped."
        return Finding("error", "stereo pair", evidence, EXCHANGE_CAMERAS)
    if in_front < LEAST_STEREO_SHARE:
        remedy = "Check its calibration and its exposure, or set dataset.cameras: [0]."
        return Finding("warning", "stereo pair", f"{evidence}.", remedy)
    return Finding("ok", "stereo pair", f"{evidence}.")


def _shared(
    a: TrackedFrame, camera_a: int, b: TrackedFrame, camera_b: int
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) twice: the pixels of the tracks that two views hold."""
    own_a, own_b = a.camera == camera_a, b.camera == camera_b
    _, in_a, in_b = np.intersect1d(a.track_id[own_a], b.track_id[own_b], return_indices=True)
    return a.uv_px[own_a][in_a], b.uv_px[own_b][in_b]
