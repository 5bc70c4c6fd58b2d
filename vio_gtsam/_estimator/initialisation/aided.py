"""Starts that lean on a sensor which measures the path: the wheels, or a receiver.

Such a sensor knows the path's shape, but not which way it faces. The IMU's accelerations tell that.
"""

from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.graph import Graph, Segment
from vio_gtsam._estimator.graph.instants import instants_at, nearest_rows
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.graph.sensor import PathShape
from vio_gtsam._estimator.initialisation.bundle_adjustment import adjust
from vio_gtsam._estimator.initialisation.start import (
    NotYetError,
    Start,
    level_state,
    mean_readings,
    set_levelled,
)
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam._geometry import GRAVITY_M_S2, UP, unit
from vio_gtsam.sensors import Rig

_HEADINGS_RAD = np.radians(np.arange(0, 360, 5))
_MIN_SPAN_S, _INTERVAL_S, _MOST_KEYFRAMES = 1.0, 0.49, 24
_FEWEST_READINGS = 3
_GYRO_BIAS_RAD_S = 0.005
_MOST_GYRO_BIAS_RAD_S = 0.01  # of the prior; a heading that may run faster cannot be linearised
# Sigmas of a position, a velocity, an acceleration and a jerk that the IMU's path may lack.
_LEVEL_SIGMAS = np.array([1e3, 1e2, 10.0, GRAVITY_M_S2 * _GYRO_BIAS_RAD_S])
_UNLIKELY_CHI2, _MOVING_SIGMAS = 9.0, 5.0
_SAME_SHARE, _SAME_M = 0.6, 0.05  # of its extent: paths that are this close are as good as one
_MAX_REMAINING_CHI2 = 100.0


class _Fit(NamedTuple):
    chi2: np.ndarray  # (c,) of each way in which the path may face
    lacking: np.ndarray  # (c, 4, 3) what the IMU's path lacks, in the order of the sigmas


def measured_shape(graph: Graph) -> PathShape | None:
    return next(filter(None, (aid.path_shape(_HEADINGS_RAD) for aid in graph.aids)), None)


def measured_speed_m_s(graph: Graph) -> float | None:
    """From one end of the window to the other, as the crow flies, if it surely is not zero."""
    if not (shape := measured_shape(graph)):
        return None
    ends = np.zeros(len(shape.t_imu_ns))
    ends[[0, -1]] = -1.0, 1.0
    way_m = float(np.linalg.norm(ends @ shape.paths_m[0]))
    is_sure = way_m > _MOVING_SIGMAS * np.sqrt(ends @ shape.covariance @ ends)
    return way_m / np.ptp(shape.t_imu_ns) * 1e9 if is_sure else None


class BlindFrames:
    """Gathers frames for as long as no camera sees anything, and tries to start from them."""

    def __init__(self, settings: EstimatorSettings) -> None:
        self._settings, self._missing = settings, "fixes or wheel speeds"
        self._segments: list[Segment] = []
        self._latest: list[Frame] = []

    def add(self, rig: Rig, frame: Frame) -> Start | None:
        """None if a camera sees. Otherwise it raises NotYetError until there is a start."""
        if frame.tracks >= MIN_SHARED_TRACKS:
            self._segments, self._latest = [], []
            return None
        self._latest.append(frame)
        if not self._segments or frame.t_ns - self._segments[-1][-1].t_ns > _INTERVAL_S * 1e9:
            self._segments, self._latest = [*self._segments, self._latest][-_MOST_KEYFRAMES:], []
            try:
                return _blind_start(rig, self._settings, self._segments)
            except NotYetError as missing:
                self._missing = str(missing)
        raise NotYetError("features, or " * bool(rig.cameras) + self._missing)


def _blind_start(rig: Rig, settings: EstimatorSettings, segments: list[Segment]) -> Start:
    span_s = (segments[-1][-1].t_ns - segments[0][-1].t_ns) * 1e-9
    if span_s < _MIN_SPAN_S:
        raise NotYetError(f"{_MIN_SPAN_S:g} s of readings (there are {span_s:.1f} s)")
    if sum(len(frame.readings) for segment in segments for frame in segment) < _FEWEST_READINGS:
        raise NotYetError("fixes or wheel speeds")
    up_body = mean_readings(segments[:3])[1]
    if not up_body.any():
        raise NotYetError("gravity (the accelerometer reads zero)")
    graph = Graph(rig, settings, segments, level_state(up_body, np.zeros(3)))
    if not (shape := measured_shape(graph)):
        raise NotYetError("fixes or wheel speeds")
    fit = _fitted(graph, shape)
    best = fit.chi2.argmin()
    freedom = max(2 * (len(shape.t_imu_ns) - 3), 1)
    likely = fit.chi2 - fit.chi2[best] < _UNLIKELY_CHI2 * max(fit.chi2[best] / freedom, 1.0)
    paths_m = shape.paths_m[likely] - shape.paths_m[likely, :1]
    best_m = shape.paths_m[best] - shape.paths_m[best, 0]
    extent_m = np.linalg.norm(best_m, axis=1).max()
    if np.linalg.norm(paths_m - best_m, axis=2).max() > max(_SAME_SHARE * extent_m, _SAME_M):
        raise NotYetError("a turn or a change of speed, which shows the way that the IMU faces")

    motions = [graph.variables.motion(number) for number in graph.numbers]
    t_ns = np.array([keyframe.frame.t_imu_ns for keyframe in graph.measurements.keyframes])
    powers = _powers((t_ns - shape.t_imu_ns[0]) * 1e-9)
    p = np.array([motion.position() for motion in motions]) + powers @ fit.lacking[best]
    v = np.array([motion.velocity() for motion in motions]) + powers[:, :3] @ fit.lacking[best, 1:]
    set_levelled(graph, p, v, unit(GRAVITY_M_S2 * UP - fit.lacking[best, 2]))
    gyro_bias_rad_s = min(settings.priors.gyro_bias_rad_s, _MOST_GYRO_BIAS_RAD_S)
    priors = settings.priors.model_copy(update={"gyro_bias_rad_s": gyro_bias_rad_s})
    graph.imu.add_first_priors(priors, gtsam.imuBias.ConstantBias())
    for aid in graph.aids:
        aid.begin()
    if not any(aid.measurement and aid.factors([]) for aid in graph.aids):
        raise NotYetError("a path that is long enough to show the heading")
    if not adjust(graph, with_tracks=False)[0].promised_chi2 < _MAX_REMAINING_CHI2:
        raise NotYetError("a fit of the IMU to the readings that converges")
    return Start(graph, "without a camera")


def _fitted(graph: Graph, shape: PathShape) -> _Fit:
    """By generalised least squares, each axis by itself."""
    rows = nearest_rows(graph.measurements, shape.t_imu_ns)
    inertial_m = instants_at(*rows, graph.numbers, graph.variables.values).p
    t_s = (shape.t_imu_ns - shape.t_imu_ns[0]) * 1e-9
    earlier_s, later_s = np.minimum.outer(t_s, t_s), np.maximum.outer(t_s, t_s)
    by_noise = graph.imu.noise.densities[1] ** 2 * earlier_s**2 * (3 * later_s - earlier_s) / 6
    weight, powers = np.linalg.inv(shape.covariance + by_noise), _powers(t_s)
    information = powers.T @ weight @ powers + np.diag(_LEVEL_SIGMAS**-2.0)
    difference_m = shape.paths_m - inertial_m
    lacking = np.linalg.solve(information, powers.T @ weight @ difference_m)
    left_m = (difference_m - powers @ lacking)[..., :2]
    chi2 = (left_m * (weight @ left_m)).sum((1, 2))
    return _Fit(chi2 + ((lacking[..., :2] / _LEVEL_SIGMAS[:, None]) ** 2).sum((1, 2)), lacking)


def _powers(t_s: np.ndarray) -> np.ndarray:
    """(n, 4): how a position follows the four sigmas' quantities."""
    return t_s[:, None] ** np.arange(4) / [1, 1, 2, 6]
