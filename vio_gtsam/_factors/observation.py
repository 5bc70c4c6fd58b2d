"""One observation of an anchored landmark, as a residual on the graph's variables."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, Residual

# (T_world_body_i, T_body_cam_i, T_world_body_j, T_body_cam_j, landmark, m_i, u_j)
PairResidual = Callable[..., Linearisation]


@dataclass(frozen=True)
class Sighting:
    keyframe: int
    camera: int
    u_cam: np.ndarray  # (3,) unit bearing
    sqrt_information: float  # f / σ_px, with the robust weight
    twist_per_s: np.ndarray  # (6,) the body's, which carries it over a change of time offset
    offset_s: float  # the time offset at which the keyframe was placed


def observation_residual(
    pair_residual: PairResidual, anchor: Sighting, seen: Sighting, landmark: int
) -> tuple[list[int], Residual]:
    """The variables and the whitened residual. The two sightings may share a pose or a camera."""
    roles = [
        key for s in (anchor, seen) for key in (keys.pose(s.keyframe), keys.extrinsic(s.camera))
    ]
    variables = [*dict.fromkeys(roles), landmark, keys.TIME_OFFSET]

    def residual(values: gtsam.Values) -> Linearisation:
        T_i, T_body_cam_i, back_i = _at_exposure(anchor, values)
        T_j, T_body_cam_j, back_j = _at_exposure(seen, values)
        error, (by_i, by_cam_i, by_j, by_cam_j, by_landmark) = pair_residual(
            T_i,
            T_body_cam_i,
            T_j,
            T_body_cam_j,
            values.atVector(landmark),
            anchor.u_cam,
            seen.u_cam,
        )
        by_offset = by_i @ anchor.twist_per_s + by_j @ seen.twist_per_s
        blocks = {landmark: by_landmark, keys.TIME_OFFSET: by_offset[:, None]}
        by_role = (by_i @ back_i, by_cam_i, by_j @ back_j, by_cam_j)
        for key, block in zip(roles, by_role, strict=True):
            blocks[key] = blocks.get(key, 0) + block
        return seen.sqrt_information * error, [seen.sqrt_information * blocks[k] for k in variables]

    return variables, residual


def _at_exposure(seen: Sighting, values: gtsam.Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T_world_body when the image was taken, T_body_cam, and the former's Jacobian (6, 6)."""
    late_s = values.atVector(keys.TIME_OFFSET)[0] - seen.offset_s
    onward = gtsam.Pose3.Expmap(seen.twist_per_s * late_s)
    return (
        values.atPose3(keys.pose(seen.keyframe)).compose(onward).matrix(),
        values.atPose3(keys.extrinsic(seen.camera)).matrix(),
        onward.inverse().AdjointMap(),
    )
