"""What two frames show when they are compared: the tracks that they share, and their motion."""

from collections.abc import Sequence

import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam._geometry import median, tangent_basis, unit
from vio_gtsam.sensors import Rig

_FLOW_OUTLIER_MEDIANS = 3.0


def shared_bearings(earlier: Frame, later: Frame) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) twice: the tracks of the later frame's lead camera that both frames hold."""
    a, b = earlier.features[later.lead], later.features[later.lead]
    if len(b.track_id) == 0:
        return b.u_cam, b.u_cam
    rows = np.minimum(b.track_id.searchsorted(a.track_id), len(b.track_id) - 1)
    found = b.track_id[rows] == a.track_id
    return a.u_cam[found], b.u_cam[rows[found]]


def tracked_share(earlier: Frame, later: Frame) -> float:
    if not earlier.tracks or not len(before := earlier.features[later.lead].track_id):
        return 1.0
    after = later.features[later.lead].track_id
    shared = len(after) and np.count_nonzero(
        after.take(after.searchsorted(before), mode="clip") == before
    )
    return shared / len(before)


def parallax_rad(earlier: Frame, later: Frame, R_later_earlier: np.ndarray) -> float:
    """The median shift of the tracks that the camera's rotation does not explain."""
    before, after = shared_bearings(earlier, later)
    if len(before) < MIN_SHARED_TRACKS:
        return np.inf
    return median(np.linalg.norm(after - before @ R_later_earlier.T, axis=1))


def _flow_rad(earlier: Frame, later: Frame, R_later_earlier: np.ndarray) -> float:
    """How far the image moved as a whole, beyond the camera's rotation.

    Fitting a smooth field averages the tracks' noise away, so that motion well below the noise of
    one track still shows.
    """
    before, after = shared_bearings(earlier, later)
    if len(before) < MIN_SHARED_TRACKS:
        return np.inf
    shift = after - before @ R_later_earlier.T
    length = np.linalg.norm(shift, axis=1)
    typical = length <= _FLOW_OUTLIER_MEDIANS * median(length)
    before, shift = before[typical], shift[typical]
    basis = before @ tangent_basis(unit(before.sum(0)))
    basis[:, 2] = 1.0
    explained = np.linalg.qr(basis)[0].T @ shift
    by_noise = 3 * ((shift**2).sum() - (explained**2).sum()) / max(len(shift) - 3, 1)
    return float(np.sqrt(max((explained**2).sum() - by_noise, 0.0) / len(shift)))


def largest_flow_px(
    rig: Rig, frames: Sequence[Frame], attitudes: Sequence[np.ndarray] = ()
) -> float:
    """From each frame to the last, less what the body's attitudes explain if they are given."""
    camera, turns = rig.cameras[frames[-1].lead], [np.eye(3)] * len(frames)
    if attitudes:
        R_body_cam = camera.T_body_cam[:3, :3]
        turns = [(attitudes[-1] @ R_body_cam).T @ R @ R_body_cam for R in attitudes]
    flows = (_flow_rad(frame, frames[-1], R) for frame, R in zip(frames[:-1], turns, strict=False))
    return camera.model.focal_px * max(flows)
