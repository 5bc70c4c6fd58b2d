"""Users' factors, which are stated in the world frame, on the window's local variables."""

import gtsam
import numpy as np

from vio_gtsam._estimator.gauge import Gauge, nullspace
from vio_gtsam._estimator.smoother import FactorAt
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, factor_at_latest, whitened


def in_local_frame(factor: gtsam.NonlinearFactor, keyframe: int, gauge: Gauge) -> FactorAt:
    pose, velocity, bias = keys.state(keyframe)
    columns = {pose: slice(0, 6), velocity: slice(6, 9), bias: slice(9, 15)}

    def residual(local: gtsam.Values) -> Linearisation:
        T_world_local, T_local_body = gauge.T_world_local(local), local.atPose3(pose).matrix()
        R_world_local, v_local = T_world_local[:3, :3], local.atVector(velocity)
        world = gtsam.Values()
        world.insert(pose, gtsam.Pose3(T_world_local @ T_local_body))
        world.insert(velocity, R_world_local @ v_local)
        world.insert(bias, local.atConstantBias(bias))
        error, blocks = whitened(factor)(world)
        by_state = np.zeros((len(error), 15))
        for key, block in zip(factor.keys(), blocks, strict=True):
            by_state[:, columns[key]] = block
        by_state[:, columns[velocity]] = by_state[:, columns[velocity]] @ R_world_local
        by_world = -by_state[:, :9] @ nullspace(T_local_body, v_local, gauge.pivot_m(local))
        return error, [*(by_state[:, part] for part in columns.values()), by_world]

    # Such a factor may truly observe the gauge, so there is no nullspace for FEJ to protect.
    return lambda latest: factor_at_latest([*columns, keys.WORLD], residual, latest, fej=False)
