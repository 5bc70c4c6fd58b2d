"""The verdict, on estimates that are made up: 20 s along a line, ten to the second."""

import numpy as np
import pytest

from vio_gtsam._estimator.graph.sensor import Evidence
from vio_gtsam._estimator.results import Estimate, Event, Status
from vio_gtsam._estimator.verdict import Verdict
from vio_gtsam.sensors import State


def judged(speed_m_s, sigma_m_s, status=Status.TRACKING, misfit="", span_s=(0, 0)):
    """The status and the misfit hold in the span only."""
    verdict = Verdict()
    for step in range(200):
        t_ns, is_within = step * 10**8, span_s[0] <= step / 10 < span_s[1]
        if step % 5 == 0:
            verdict.weigh({"cameras": Evidence(True, misfit * is_within)}, (), (), sigma_m_s)
        state = State(t_ns, np.eye(4), np.array([speed_m_s, 0, 0]), np.zeros(3), np.zeros(3))
        is_loss = status is Status.LOST and step == 10 * span_s[0]
        events = (Event(t_ns, "lost", "Lost."),) * is_loss
        now = status if is_within else Status.TRACKING
        verdict.doubt(Estimate(t_ns, now, state, np.eye(6), events=events))
    return verdict


@pytest.mark.parametrize(("sigma_m_s", "outcome"), [(0.6, "completed"), (1.5, "unreliable")])
def test_a_car_may_be_unsure_of_its_speed_by_some_hundredths(sigma_m_s, outcome):
    assert judged(10.0, sigma_m_s).outcome == outcome


@pytest.mark.parametrize(
    ("speed_m_s", "end_s", "outcome"),
    [(1.0, 6, "recovered"), (1.0, 9, "unreliable"), (0.01, 9, "recovered")],
)
def test_a_loss_counts_by_the_way_that_was_missed(speed_m_s, end_s, outcome):
    verdict = judged(speed_m_s, 0.01, Status.LOST, span_s=(5, end_s))

    assert verdict.outcome == outcome
    assert [stretch.why for stretch in verdict.stretches] == ["tracking is lost"] * (end_s > 6)


@pytest.mark.parametrize(("end_s", "outcome"), [(6, "completed"), (20, "unreliable")])
def test_a_misfit_is_marked_and_a_long_one_spoils_the_run(end_s, outcome):
    verdict = judged(1.0, 0.01, misfit="Tracks disagree", span_s=(1, end_s))

    assert verdict.outcome == outcome
    assert [stretch.why for stretch in verdict.stretches] == ["tracks disagree"]
