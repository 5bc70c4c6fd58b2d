"""Which of a live system's topics the node follows."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.calibration import Calibration, read_any_calibration, read_calibration
from vio_gtsam._datasets.ros import topics
from vio_gtsam._datasets.ros.depth import depth_placement, depth_topic
from vio_gtsam._datasets.ros.messages import FIX_TYPES, IMAGE_TYPES, IMU_TYPES, stamp_ns
from vio_gtsam._datasets.ros.rig import RigTopics, imu_alone, rig_topics
from vio_gtsam._errors import InputError
from vio_gtsam._ros.graph import RosGraph, SilentTopicError
from vio_gtsam._ros.inputs import DepthTopic

_log = logging.getLogger("vio_gtsam")
_USUAL_IMU_RATE_HZ = 200.0


class LiveSensors(NamedTuple):
    rig: RigTopics
    imu_rate_hz: float
    first_ns: int
    gnss: str | None
    wheels: str | None
    depth: DepthTopic | None


def live_calibration(path: Path, config: Config) -> Calibration:
    return read_any_calibration(path) if _has_aids(config) else read_calibration(path)


def survey(graph: RosGraph, config: Config, calibration: Calibration | None) -> LiveSensors | None:
    """None while it is too early to tell. Raises while something that is needed is missing."""
    graph.refresh()
    has_cameras, named = calibration is None or bool(calibration.cameras), config.dataset.topics
    if silent := _missing(graph, config, has_cameras):
        raise SilentTopicError(" and ".join(silent))
    if not graph.is_settled():
        return None
    if calibration and not has_cameras:
        rig = imu_alone(graph, config.dataset, calibration)
    else:
        rig = rig_topics(graph, config.dataset, calibration)
    return LiveSensors(
        rig,
        _imu_rate_hz(graph, rig),
        stamp_ns(graph.first([*rig.images, *rig.imu][0])[0]),
        topics.gnss_topic(graph, named.gnss) if config.gnss.enabled else None,
        topics.wheel_topic(graph, named.wheels) if config.wheels.enabled else None,
        _depth(graph, named.depth, rig.images) if config.depth.enabled else None,
    )


def tell_of_unused(graph: RosGraph, found: LiveSensors) -> None:
    images = graph.topics(IMAGE_TYPES) if found.rig.images else []
    published = {
        "gnss": graph.topics(FIX_TYPES),
        "wheels": topics.measured_twists(graph),
        "depth": [t for t in images if topics.is_named_as_depth(t) and t not in found.rig.images],
    }
    for key, candidates in published.items():
        if candidates and not getattr(found, key):
            _log.info("%s is not used. To use it, add --%s", candidates[0], key)


def _missing(graph: RosGraph, config: Config, has_cameras: bool) -> list[str]:
    named, imus, images = config.dataset.topics, graph.topics(IMU_TYPES), graph.topics(IMAGE_TYPES)
    silent = [topic for topic in (named.imu, named.accel) if topic and topic not in imus]
    silent += ["an Imu topic"] * (not imus and not silent)
    if has_cameras:
        cameras = (topics.find_topic(topic, images) or topic for topic in named.cameras or ())
        silent += [topic for topic in cameras if not graph.has_heard(topic)]
        alone = " (without a camera, set dataset.calibration to the IMU's file)"
        silent += ["an image topic" + alone * _has_aids(config)] * (not (images or named.cameras))
    # These need only be advertised: a receiver may say nothing until it has a fix.
    if config.gnss.enabled and not graph.topics(FIX_TYPES):
        silent.append(named.gnss or "a NavSatFix topic")
    if config.wheels.enabled and not named.wheels and not topics.measured_twists(graph):
        silent.append("an Odometry or TwistStamped topic")
    return silent


def _depth(graph: RosGraph, named: str | None, image_topics: list[str]) -> DepthTopic:
    if not image_topics:
        raise InputError("depth needs a camera. Calibrate one, or leave --depth out.")
    topic = depth_topic(graph, named, image_topics)
    return DepthTopic(topic, *depth_placement(graph, topic, image_topics))


def _imu_rate_hz(graph: RosGraph, rig: RigTopics) -> float:
    """It converts VINS's noise values, and is awaited only for those."""
    if not rig.calibration.imu.per_sample_noise:
        return _USUAL_IMU_RATE_HZ
    steps_ns = np.diff(np.unique(list(map(stamp_ns, graph.first(rig.imu[0], 20)))))
    if len(steps_ns) < 10:
        raise SilentTopicError(rig.imu[0])
    return 1e9 / float(np.median(steps_ns))


def _has_aids(config: Config) -> bool:
    return config.gnss.enabled or config.wheels.enabled
