"""A free-gauge covariance, restated in the fixed gauge (Zhang, Gallego, Scaramuzza, RA-L 2018)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from vio_gtsam._errors import InputError
from vio_gtsam._factors.priors import gauge_error, nullspace
from vio_gtsam._geometry import UP, exp_so3, skew


def fixed_gauge_covariance(
    covariance: ArrayLike,
    T_world_body: ArrayLike,
    v_world_m_s: ArrayLike,
    p_world_m: ArrayLike = (),
    *,
    T_world_first: ArrayLike | None = None,
) -> np.ndarray:
    """The covariance that a solution would have with its first pose's position and yaw held.

    Rows and columns are: for each of k states a Pose3 tangent (rotation, then translation, in body
    axes) and the world velocity; then m world points; then whatever the gauge does not move, such
    as biases. The solution is `T_world_body` (k, 4, 4), `v_world_m_s` (k, 3) and `p_world_m`
    (m, 3). It is first moved to the position and yaw of `T_world_first`, if that is given.
    """
    T = _checked(T_world_body, "T_world_body", None, 4, 4)
    v = _checked(v_world_m_s, "v_world_m_s", len(T), 3)
    points = _checked(p_world_m, "p_world_m", None, 3)
    free, moving = _checked(covariance, "covariance", None, None), 9 * len(T) + points.size
    if len(T) == 0 or not moving <= len(free) == free.shape[1]:
        raise InputError(
            "covariance must be square, with 9 rows for each of one or more states and 3 for each "
            f"point: here at least {moving}. Its shape is {free.shape}."
        )
    reference = T[0] if T_world_first is None else _checked(T_world_first, "T_world_first", 4, 4)

    # Σ_fixed = (Q J) Σ (Q J)ᵀ. J turns world vectors by the yaw, and leaves body tangents alone, so
    # Q J = J Q′, where Q′ is Q at the unmoved solution and the reference is turned to meet it.
    yaw = gauge_error(T[0], reference)[0][0]
    R_fixed_free, T_met = exp_so3(-yaw * UP), reference.copy()
    T_met[:3, :3] = R_fixed_free.T @ reference[:3, :3]
    U, V = np.zeros((2, len(free), 4))
    U[:moving], V[:6] = _gauge_directions(T, v, points), gauge_error(T[0], T_met)[1].T
    Q = np.eye(len(free)) - U @ np.linalg.solve(V.T @ U, V.T)
    turns = [np.eye(6), R_fixed_free] * len(T) + [R_fixed_free] * len(points)
    JQ = block_diag(*turns, np.eye(len(free) - moving)) @ Q
    return JQ @ free @ JQ.T


def _gauge_directions(T: np.ndarray, v: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(9k + 3m, 4): how states and points follow a yaw about the first position, and a shift."""
    pivot_m = T[0, :3, 3]
    of_states = [nullspace(pose, velocity, pivot_m) for pose, velocity in zip(T, v, strict=True)]
    of_points = [np.column_stack([skew(UP) @ (point - pivot_m), np.eye(3)]) for point in points]
    return np.vstack(of_states + of_points)


def _checked(values: ArrayLike, name: str, *shape: int | None) -> np.ndarray:
    """None in `shape` stands for any length."""
    wanted = f"{name} must be finite numbers of shape {shape}".replace("None", "n")
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from error
    if array.size == 0 and shape[0] is None:
        return np.empty([length or 0 for length in shape])
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(length not in (None, given) for length, given in lengths):
        raise InputError(f"{wanted}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{wanted}, but holds NaN or infinity.")
    return array
