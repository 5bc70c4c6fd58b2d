"""Whether a run would gain from knowing that its rig is a wheeled vehicle."""

import numpy as np

from vio_gtsam._config.schema import Config
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.verdict import Verdict
from vio_gtsam._geometry import rotated, transposed, unit
from vio_gtsam.sensors import Trajectory

_WEAK_SCALE = 0.02  # the speed's typical sigma, over the speed
_LEAST_PATH_M, _MOVING_SHARE = 10.0, 0.3  # the latter of the greatest speed
_MOST_SLIDING_RAD, _ROLLING_SHARE = np.radians(6.0), 0.9


def wheeled_findings(config: Config, trajectory: Trajectory, verdict: Verdict) -> list[Finding]:
    """A vehicle always travels along one axis of its own."""
    if config.is_aided or verdict.path_m < _LEAST_PATH_M or verdict.scale_sigma < _WEAK_SCALE:
        return []
    assert trajectory.v_world_m_s is not None
    v_body = rotated(transposed(trajectory.T_world_body[:, :3, :3]), trajectory.v_world_m_s)
    speeds_m_s = np.linalg.norm(v_body, axis=1)
    directions = unit(v_body[speeds_m_s > _MOVING_SHARE * speeds_m_s.max()])
    axis = np.linalg.eigh(directions.T @ directions)[1][:, -1]
    if (np.abs(directions @ axis) > np.cos(_MOST_SLIDING_RAD)).mean() < _ROLLING_SHARE:
        return []
    evidence = (
        "The rig travels along one axis, as a wheeled vehicle does, and its speed is known only "
        f"to {verdict.scale_sigma:.0%}."
    )
    remedy = "If it is one, set motion.model: wheeled. Better still, add --wheels or --gnss."
    return [Finding("warning", "motion model", evidence, remedy)]
