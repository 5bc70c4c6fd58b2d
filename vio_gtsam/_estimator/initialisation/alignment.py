"""A first guess at velocity, gravity and scale, from a window whose rotations are known."""

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.initialisation.start import NotYetError
from vio_gtsam._geometry import GRAVITY_M_S2, UP, median, rotated, transposed, unit

_MIN_TRACKS = 8
_FEWEST_CARRIERS = 3
_REWEIGHTINGS = 4
_DEPTH_RANGE_M = (0.05, 50.0)
_GUESSED_DEPTH_M = 4.0


def aligned_motion(
    graph: Graph, only_turns: bool, speed_m_s: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keyframe positions (K, 3) and velocities (K, 3), and the direction that is really up.

    The window is one that the IMU alone has placed, starting from rest with a guessed gravity.
    Another sensor may have measured the speed from its one end to the other.
    """
    t_ns = np.array([keyframe.frame.t_imu_ns for keyframe in graph.measurements.keyframes])
    count, t_s = len(t_ns), (t_ns - t_ns[0])[:, None] * 1e-9
    motions = [graph.variables.motion(number) for number in graph.numbers]
    lever_m = graph.attitudes() @ graph.vision.cameras.T_body_cam[graph.newest.frame.lead, :3, 3]
    inertial_m = np.array([motion.position() for motion in motions]) + lever_m
    shape = np.zeros((count, 3)) if only_turns else _camera_path(*_keyframe_bearings(graph), t_s)

    # scale·shape = inertial + c + v·t + ½·tilt·t², where tilt is the error of the guessed gravity.
    basis = np.hstack([np.ones_like(t_s), t_s, t_s**2 / 2])
    beyond_basis = np.eye(count) - basis @ np.linalg.pinv(basis)
    # A regression would shrink with the shape's noise, and an adjustment that starts too small
    # can stay there.
    felt_m, seen = (float(np.linalg.norm(beyond_basis @ path)) for path in (inertial_m, shape))
    scale = felt_m / max(seen, 1e-15)
    if speed_m_s:
        scale = speed_m_s * t_s[-1, 0] / np.linalg.norm(shape[-1] - shape[0])
    elif not _DEPTH_RANGE_M[0] < scale < _DEPTH_RANGE_M[1]:
        scale = _GUESSED_DEPTH_M
    _, v_first, tilt = np.linalg.pinv(basis) @ (scale * shape - inertial_m)
    v = np.array([motion.velocity() for motion in motions]) + v_first + tilt * t_s
    return scale * shape - lever_m, v, unit(GRAVITY_M_S2 * UP - tilt)


def _keyframe_bearings(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The lead camera's bearings in world axes (L, K, 3), and where there are any (L, K)."""
    lead = graph.newest.frame.lead
    features = [keyframe.frame.features[lead] for keyframe in graph.measurements.keyframes]
    track_id, counts = np.unique(np.concatenate([f.track_id for f in features]), return_counts=True)
    R_world_cam = graph.attitudes() @ graph.vision.cameras.T_body_cam[lead, :3, :3]
    u_world = np.zeros((len(track_id), len(features), 3))
    for slot, seen in enumerate(features):
        u_world[track_id.searchsorted(seen.track_id), slot] = seen.u_cam @ R_world_cam[slot].T
    if (lasting := np.count_nonzero(counts >= 3)) < _MIN_TRACKS:
        raise NotYetError(f"{_MIN_TRACKS} tracks across three keyframes (there are {lasting})")
    u_world = u_world[counts >= 3]
    return u_world, (u_world**2).sum(2) > 0


def _camera_path(u_world: np.ndarray, seen: np.ndarray, t_s: np.ndarray) -> np.ndarray:
    """Camera centres (K, 3) in units of the median depth.

    The summed squared distances of points from their rays are quadratic in the centres once the
    points are eliminated. The path is the smallest eigenvector besides a common shift.
    Where no tracks carry the scale past a keyframe, the velocity is taken to stay as it is.
    """
    tracks, count = seen.shape
    across = (np.eye(3) - u_world[..., None] * u_world[..., None, :]) * seen[..., None, None]
    is_cut = (seen[:, :-2] & seen[:, 1:-1] & seen[:, 2:]).sum(0) < _FEWEST_CARRIERS
    speeds = np.diff(np.eye(count), axis=0) / np.diff(t_s, axis=0)
    changes = unit(np.diff(speeds, axis=0))[is_cut]
    held = np.kron(np.ones((count, count)) + changes.T @ changes / count, np.eye(3))
    weight, slots = np.ones(tracks), np.arange(count)
    for _ in range(_REWEIGHTINGS):
        weighted = across * weight[:, None, None, None]
        coupling = transposed(weighted.reshape(tracks, -1, 3))  # (L, 3, 3K)
        floor = 1e-6 * weight[:, None, None] * np.eye(3)
        point_by_path = np.linalg.solve(weighted.sum(1) + floor, coupling)
        cost = -coupling.reshape(-1, 3 * count).T @ point_by_path.reshape(-1, 3 * count)
        cost.reshape(count, 3, count, 3)[slots, :, slots] += weighted.sum(0)
        path = np.linalg.eigh(cost + cost.trace() * held)[1][:, 0]
        offset = (point_by_path @ path)[:, None] - path.reshape(count, 3)
        depth = (offset * u_world).sum((1, 2)) / seen.sum(1)
        # Dividing by the depth turns a distance from the ray into an angle.
        reach2 = depth**2 + median(depth**2) / 4
        angle2 = (rotated(across, offset) ** 2).sum((1, 2)) / seen.sum(1) / reach2
        weight = 1 / (reach2 * (1 + angle2 / (4 * median(angle2) + 1e-30)))
    return path.reshape(count, 3) / median(depth)
