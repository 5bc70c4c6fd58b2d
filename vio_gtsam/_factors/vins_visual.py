"""The VINS visual residual, literally: one inverse depth along a noise-free first bearing."""

import numpy as np

from vio_gtsam._factors.adapters import Linearisation
from vio_gtsam._geometry import skew, tangent_basis


def vins_visual_residual(
    T_world_body_i: np.ndarray,
    T_body_cam_i: np.ndarray,
    T_world_body_j: np.ndarray,
    T_body_cam_j: np.ndarray,
    inverse_depth: np.ndarray,
    m_i: np.ndarray,
    u_j: np.ndarray,
) -> Linearisation:
    """The error (2,) in radians, and its Jacobians for the four transforms and λ (1,).

    P_j = R_bcᵀ ( R_jᵀ ( R_i (R_bc m_i / λ + p_bc) + p_i − p_j ) − p_bc )
    r = [b₁ b₂]ᵀ ( P_j / ‖P_j‖ − u_j )
    """
    (R_i, p_i), (R_bci, p_bci), (R_j, p_j), (R_bcj, p_bcj) = (
        (T[:3, :3], T[:3, 3]) for T in (T_world_body_i, T_body_cam_i, T_world_body_j, T_body_cam_j)
    )
    P_i = m_i / inverse_depth
    P_body_i = R_bci @ P_i + p_bci
    P_body_j = R_j.T @ (R_i @ P_body_i + p_i - p_j)
    P_j = R_bcj.T @ (P_body_j - p_bcj)
    distance = np.sqrt(P_j @ P_j)
    direction = P_j / distance
    tangent = tangent_basis(u_j)[:, :2].T

    by_P_j = tangent @ (np.eye(3) - np.outer(direction, direction)) / distance
    by_P_body_j = by_P_j @ R_bcj.T
    by_P_body_i = by_P_body_j @ R_j.T @ R_i
    by_P_i = by_P_body_i @ R_bci
    return tangent @ (direction - u_j), [
        by_P_body_i @ _carried(P_body_i),
        by_P_i @ _carried(P_i),
        -by_P_body_j @ _carried(P_body_j),
        -by_P_j @ _carried(P_j),
        -(by_P_i @ P_i / inverse_depth)[:, None],
    ]


def _carried(point: np.ndarray) -> np.ndarray:
    """(3, 6): how a point fixed in a frame moves under that frame's twist."""
    return np.hstack([-skew(point), np.eye(3)])
