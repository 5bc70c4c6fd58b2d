"""The pieces of the pipeline that need no estimator."""

import itertools
import logging
import threading

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from vio_gtsam import Estimate, InputError, State, Status
from vio_gtsam._estimator.sensors.imu.buffer import ImuBuffer
from vio_gtsam._geometry import transform
from vio_gtsam._pipeline.outputs.metrics import collected_warnings
from vio_gtsam._pipeline.outputs.rows import RowWriter
from vio_gtsam._pipeline.stream.tracking import read_ahead
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import ImuSamples


def samples(*t_ns, value=1.0):
    return ImuSamples(np.array(t_ns), *np.full((2, len(t_ns), 3), value))


def test_the_imu_buffer_sorts_and_drops():
    buffer = ImuBuffer()
    for batch in (
        samples(10, 30),
        samples(20, 30, value=2.0),
        samples(25, value=np.nan),
        samples(40),
    ):
        buffer.add(batch)
    used = buffer.steps(10, 21).samples
    assert used.t_ns.tolist() == [10, 20, 30]
    assert used.gyro_rad_s[:, 0].tolist() == [1, 2, 1]
    buffer.add(samples(28, 35))
    assert buffer.samples.t_ns.tolist() == [10, 20, 30, 35, 40]
    assert buffer.dropped == 3


@pytest.mark.parametrize(
    ("span", "expected"), [((20, 30), [20, 30]), ((19, 21), [10, 20, 30]), ((0, 5), [10])]
)
def test_spanning_includes_the_samples_around_the_span(span, expected):
    assert samples(10, 20, 30, 40).spanning(*span).t_ns.tolist() == expected


def test_read_ahead_keeps_order_and_passes_errors_on():
    def items():
        yield from range(50)
        raise InputError("bad frame")

    reader = read_ahead(items(), 3)
    assert list(itertools.islice(reader, 50)) == list(range(50))
    with pytest.raises(InputError, match="bad frame"):
        next(reader)


def test_read_ahead_is_bounded_and_stops_when_closed():
    source, threads = itertools.count(), threading.active_count()
    reader = read_ahead(source, 3)
    assert next(reader) == 0
    reader.close()
    assert threading.active_count() == threads
    assert next(source) <= 1 + 3 + 1


def test_rows_hold_exact_stamps_and_any_rotation(tmp_path):
    half_turns = Rotation.from_rotvec(np.pi * np.eye(3))
    rotations = Rotation.concatenate([half_turns, Rotation.random(50, random_state=0)])
    stamps = [-1, 1403636579763555584, *range(len(rotations) - 2)]
    writer, covariance = RowWriter(tmp_path, np.eye(4)), np.arange(36.0).reshape(6, 6) * 1e-13
    for t_ns, R in zip(stamps, rotations.as_matrix(), strict=True):
        state = State(t_ns, transform(R, np.array([1.0, 2, 3])), *np.arange(9.0).reshape(3, 3))
        writer.add(Estimate(t_ns, Status.TRACKING, state, covariance))
    writer.close()

    lines = (tmp_path / "trajectory.tum").read_text().splitlines()
    assert [line.split()[0] for line in lines[1:3]] == ["-0.000000001", "1403636579.763555584"]
    tum = np.loadtxt(tmp_path / "trajectory.tum")
    assert (Rotation.from_quat(tum[:, 4:]).inv() * rotations).magnitude().max() < 1e-8
    states = np.loadtxt(tmp_path / "states.csv", delimiter=",")
    np.testing.assert_array_equal(states[:, 1:8], tum[:, [1, 2, 3, 7, 4, 5, 6]])
    np.testing.assert_array_equal(states[0, 8:], np.arange(9))
    written = np.loadtxt(tmp_path / "covariance.csv", delimiter=",")
    np.testing.assert_allclose(written[0, 1:], covariance.ravel(), rtol=1e-11)


def test_a_stage_that_starts_late_counts_zero_before():
    timings = Timings()
    for laps_s in (
        *[{"predict": 0.001}] * 3,
        {"predict": 0.006, "solve": 0.004},
        {"predict": 0.008, "solve": 0.002},
    ):
        timings.laps_s.update(laps_s)
        timings.end_frame("solve" in laps_s, {})
    figures = timings.as_dict(1.0)
    assert figures["stages"]["solve"]["total_s"] == pytest.approx(0.006)
    assert figures["stages"]["solve"]["median_ms"] == 0
    assert (figures["frame"]["median_ms"], figures["keyframe"]["median_ms"]) == (1, 10)


def test_collected_warnings_are_bounded_and_keep_the_last(caplog):
    log = logging.getLogger("vio_gtsam")
    with collected_warnings() as warnings:
        for number in range(1000):
            log.warning("%d", number)
    assert (len(warnings), warnings[0], warnings[-1]) == (200, "0", "999")
    assert len(caplog.records) == 1000
    assert not log.filters
