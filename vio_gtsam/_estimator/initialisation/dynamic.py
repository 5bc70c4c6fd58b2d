"""A start in motion: a linear guess, bundle adjustment, and acceptance on the uncertainty."""

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.graph import Graph, Segment
from vio_gtsam._estimator.initialisation.aided import measured_speed_m_s
from vio_gtsam._estimator.initialisation.alignment import aligned_motion
from vio_gtsam._estimator.initialisation.bundle_adjustment import adjust
from vio_gtsam._estimator.initialisation.gyro_bias import gyro_bias_rad_s
from vio_gtsam._estimator.initialisation.start import (
    MAX_BIAS_SIGMAS,
    NotYetError,
    Start,
    largest_sigma,
    level_state,
    mean_readings,
    scale_sigma,
    set_levelled,
)
from vio_gtsam._estimator.keyframes import JITTER_S
from vio_gtsam._estimator.sensors.vision.parallax import largest_flow_px
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._factors import keys
from vio_gtsam.cameras._resolution import reduction_factor
from vio_gtsam.sensors import Rig

MIN_KEYFRAMES = 5  # fewer leave scale undetermined, or nothing over to check it with
_MIN_SPAN_S = 1.1
_MAX_REMAINING_CHI2 = 100.0
_STRICT_S, _STRICT_SHARE = (3.6, 8.0), 0.5  # the limit on the speed's sigma eases in this time
_HOVER_PARALLAX_PX = 3.0
_MIN_INLIER_SHARE, _CONVINCING_INLIER_SHARE = 0.55, 0.8


def dynamic_start(
    rig: Rig, settings: EstimatorSettings, segments: list[Segment], waited_s: float
) -> Start:
    span_s = (segments[-1][-1].t_ns - segments[0][-1].t_ns) * 1e-9
    if len(segments) < MIN_KEYFRAMES:
        raise NotYetError(f"{MIN_KEYFRAMES} keyframes (there are {len(segments)})")
    if span_s < _MIN_SPAN_S:
        raise NotYetError(f"{_MIN_SPAN_S:g} s of frames (there are {span_s:.1f} s)")
    graph = _guessed_graph(rig, settings, segments, span_s)
    graph.imu.add_first_priors(settings.priors, gtsam.imuBias.ConstantBias())
    adjusted, fit = adjust(graph)
    assert fit
    limits = settings.initialization
    # A rough calibration shares the little that a short window shows.
    can_wait = span_s < limits.patience_s * (1 + graph.calibration.is_in_doubt) - JITTER_S
    min_share = _CONVINCING_INLIER_SHARE if can_wait else _MIN_INLIER_SHARE
    _require_agreement(graph, fit, adjusted.promised_chi2, min_share)
    covariance = graph.calibration.with_held_parts(adjusted.model.covariance())
    pose, velocity, _ = keys.state(graph.newest.number)
    velocity_sigma, level_axes = largest_sigma(covariance.of(velocity)), graph.attitudes()[-1, :2]
    # Of many tries, the first to pass has flattered its sigma. At speed that costs metres.
    share = limits.max_scale_sigma * np.interp(waited_s, _STRICT_S, (_STRICT_SHARE, 1.0))
    limit_m_s = graph.imu.velocity_sigma_limit_m_s(limits.max_velocity_sigma_m_s, share)
    _require("velocity", velocity_sigma, limit_m_s, " m/s")
    tilt_sigma = largest_sigma(level_axes @ covariance.of(pose)[:3, :3] @ level_axes.T)
    _require("tilt", tilt_sigma, limits.max_tilt_sigma_rad, " rad")
    # One camera can shrink a steady motion to nothing, and a small scale has a small sigma.
    hover_px = _HOVER_PARALLAX_PX * reduction_factor(
        rig.cameras[graph.newest.frame.lead].model.size_px
    )
    is_harmless_if_short = fit.has_baselines or _parallax_px(graph) < hover_px
    scale = scale_sigma(graph, covariance, is_harmless_if_short)
    _require("scale", scale, limits.settled_scale_sigma if can_wait else limits.max_scale_sigma, "")
    how = f"in motion (sigma of velocity {velocity_sigma:.2f} m/s, of scale {scale:.0%})"
    return Start(graph, how, is_settled=False)


def _guessed_graph(
    rig: Rig, settings: EstimatorSettings, segments: list[Segment], span_s: float
) -> Graph:
    up_body = mean_readings(segments[:2])[1]
    if not up_body.any():
        raise NotYetError("gravity (the accelerometer reads zero)")
    biased = Graph(rig, settings, segments, level_state(up_body, np.zeros(3)))
    graph = Graph(rig, settings, segments, level_state(up_body, gyro_bias_rad_s(biased)))
    still = settings.zero_velocity
    only_turns = still.enabled and _parallax_px(graph) < still.max_flow_px
    speed_m_s = measured_speed_m_s(graph)
    only_turns &= not speed_m_s
    set_levelled(graph, *aligned_motion(graph, only_turns, speed_m_s))
    if only_turns:
        for number in graph.numbers[:-1]:
            graph.standstill.hold(number, still.max_flow_px / span_s)
    return graph


def _parallax_px(graph: Graph) -> float:
    frames = [keyframe.frame for keyframe in graph.measurements.keyframes]
    return largest_flow_px(graph.rig, frames, list(graph.attitudes()))


def _require_agreement(graph: Graph, fit: TrackFit, promised_chi2: float, min_share: float) -> None:
    """A covariance means nothing at a wrong minimum."""
    share = fit.usable.sum() / max(fit.testable.sum(), 1)
    if share < min_share:
        raise NotYetError(
            f"tracks that agree with the IMU ({share:.0%} do, {min_share:.0%} needed)"
        )
    if not promised_chi2 < _MAX_REMAINING_CHI2:
        raise NotYetError(
            f"a fit that converges (a χ² of {promised_chi2:.0f} is left, "
            f"limit {_MAX_REMAINING_CHI2:g})"
        )
    bias = np.abs(graph.variables.bias(0).accelerometer()).max()
    if not bias < (limit := MAX_BIAS_SIGMAS * graph.settings.priors.accel_bias_m_s2):
        raise NotYetError(
            f"a plausible accelerometer bias ({bias:.2f} m/s², limit {limit:g} "
            "by priors.accel_bias_m_s2)"
        )


def _require(what: str, sigma: float, limit: float, unit: str) -> None:
    if not sigma <= limit:
        raise NotYetError(
            f"more acceleration (the sigma of {what} is {sigma:.3g}{unit}, limit {limit:g}{unit})"
        )
