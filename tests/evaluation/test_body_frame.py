"""A ground truth that follows a marker on the rig is recognised."""

from dataclasses import replace

import numpy as np
import pytest
from flying import simulated

from vio_gtsam._config.schema import EvaluationSettings
from vio_gtsam._evaluation.metrics import evaluate
from vio_gtsam._geometry import exp_so3, transform


@pytest.mark.parametrize(("turn_deg", "lever_m"), [(120, 0.14), (0, 0.2), (0, 0)])
def test_the_markers_turn_and_distance_are_named(turn_deg, lever_m):
    truth = simulated(duration_s=15).groundtruth
    axis, drift = np.array([0.6, 0, 0.8]), np.linspace(0, 0.02, len(truth))[:, None]
    marker = transform(exp_so3(np.radians(turn_deg) * axis), lever_m * axis[::-1])
    estimate = transform(exp_so3(drift * axis), drift * axis) @ truth.T_world_body

    notes = evaluate(
        replace(truth, T_world_body=estimate),
        replace(truth, T_world_body=truth.T_world_body @ marker),
        EvaluationSettings(),
    ).notes

    expected = f"turned by {turn_deg}°, and {100 * lever_m:.0f} cm away"
    assert [expected in note for note in notes] == [True] * bool(lever_m)
