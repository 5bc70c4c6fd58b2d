"""GTSAM's InvDepthFactorVariant3a and 3b, applied to body poses and unit bearings.

They want pinhole cameras and camera poses. Each observation gets a virtual camera that looks along
its bearing, so that any lens works and an inlier is never behind the camera.
"""

import gtsam
import gtsam_unstable
import numpy as np

from vio_gtsam._factors.adapters import Linearisation, unit_noise
from vio_gtsam._geometry import tangent_basis, transform

_ANCHOR, _OBSERVER, _LANDMARK = 0, 1, 2
_AT_THE_CENTRE = (np.zeros(2), gtsam.Cal3_S2(), unit_noise(2))
_FIRST = gtsam_unstable.InvDepthFactorVariant3a(_ANCHOR, _LANDMARK, *_AT_THE_CENTRE)
_LATER = gtsam_unstable.InvDepthFactorVariant3b(_ANCHOR, _OBSERVER, _LANDMARK, *_AT_THE_CENTRE)


def first_sight_residual(landmark: np.ndarray) -> Linearisation:
    """The first observation's error (2,), which depends on the landmark (θ, φ, ρ) alone."""
    values = gtsam.Values()
    values.insert(_ANCHOR, gtsam.Pose3())
    values.insert(_LANDMARK, landmark)
    A, b = _FIRST.linearize(values).jacobian()
    return -b, [A[:, 6:]]


def gtsam_visual_residual(
    T_world_body_i: np.ndarray,
    T_body_cam_i: np.ndarray,
    T_world_body_j: np.ndarray,
    T_body_cam_j: np.ndarray,
    landmark: np.ndarray,
    m_i: np.ndarray,
    u_j: np.ndarray,
) -> Linearisation:
    """The error (2,) in radians, and its Jacobians for the four transforms and the landmark."""
    anchor, anchor_by_body, anchor_by_cam = _virtual_camera(T_world_body_i, T_body_cam_i, m_i)
    observer, observer_by_body, observer_by_cam = _virtual_camera(T_world_body_j, T_body_cam_j, u_j)
    values = gtsam.Values()
    values.insert(_ANCHOR, anchor)
    values.insert(_OBSERVER, observer)
    values.insert(_LANDMARK, landmark)
    A, b = _LATER.linearize(values).jacobian()
    by_anchor, by_observer, by_landmark = A[:, :6], A[:, 6:12], A[:, 12:]
    return -b, [
        by_anchor @ anchor_by_body,
        by_anchor @ anchor_by_cam,
        by_observer @ observer_by_body,
        by_observer @ observer_by_cam,
        by_landmark,
    ]


def _virtual_camera(
    T_world_body: np.ndarray, T_body_cam: np.ndarray, bearing: np.ndarray
) -> tuple[gtsam.Pose3, np.ndarray, np.ndarray]:
    """Its pose, and that pose's Jacobians (6, 6) for the body pose and the extrinsic."""
    T_cam_virtual = transform(tangent_basis(bearing), np.zeros(3))
    T_body_virtual = T_body_cam @ T_cam_virtual
    return (
        gtsam.Pose3(T_world_body @ T_body_virtual),
        gtsam.Pose3(T_body_virtual).inverse().AdjointMap(),
        gtsam.Pose3(T_cam_virtual).inverse().AdjointMap(),
    )
