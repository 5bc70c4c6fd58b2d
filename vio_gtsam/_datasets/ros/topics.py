"""Picks the topics: by the settings, by the calibration, or because there is only one."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice, permutations
from typing import Any, Protocol

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.ros.messages import (
    FIX_TYPES,
    IMAGE_TYPES,
    IMU_TYPES,
    INFO_TYPES,
    POSE_TYPES,
    TF_TYPES,
    TWIST_TYPES,
    is_depth,
    sensors_in,
)
from vio_gtsam._errors import InputError

logger = logging.getLogger("vio_gtsam")

_MAX_PAIRS_SHOWN = 12
_SAMPLES_EXAMINED = 20
_TRANSPORTS = ("", "/compressedDepth", "/compressed", "/zstd")  # of one camera, the best first
_DEPTH_NAME = re.compile("depth(?!_?(cam|sensor|ai))", re.I)  # a depth camera has colour too


class Topics(Protocol):
    """A bag, or a live system."""

    @property
    def path(self) -> object: ...

    def topics(self, types: Collection[str]) -> list[str]: ...

    def first(self, topic: str, count: int = 1) -> list[Any]: ...

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]: ...


def imu_topics(
    source: Topics, settings: DatasetSettings, calibrated: str | None
) -> tuple[str, str]:
    """The gyroscope's and the accelerometer's, which are usually one."""
    candidates = source.topics(IMU_TYPES)
    if not candidates:
        raise InputError(f"{source.path} has no Imu messages. Record the IMU's topic too.")
    sensors = {topic: sensors_in(source.first(topic, _SAMPLES_EXAMINED)) for topic in candidates}
    gyros = [topic for topic in candidates if sensors[topic] == (True, False)]
    # Without a gyroscope's own topic, it is more likely a perfect gyroscope at rest.
    accels = [topic for topic in candidates if gyros and sensors[topic] == (False, True)]
    leading = [topic for topic in candidates if topic not in accels]
    if settings.topics.imu:
        chosen = _required(settings.topics.imu, candidates, source, _choices("imu", leading))
    else:
        chosen = find_topic(calibrated, candidates) or _only(leading, "imu", "Imu", source)
    if chosen in accels:
        return _only(gyros, "imu", "gyroscope", source), chosen
    if settings.topics.accel:
        return chosen, _required(
            settings.topics.accel, candidates, source, _choices("accel", accels)
        )
    if chosen in gyros and accels:
        return chosen, _only(accels, "accel", "accelerometer", source)
    return chosen, chosen


def camera_topics(
    source: Topics, settings: DatasetSettings, calibration: Calibration | None
) -> dict[int, str]:
    """By the index of the camera in the calibration. Without one, the bag is to give it."""
    candidates = source.topics(IMAGE_TYPES)
    if not candidates:
        raise InputError(
            f"{source.path} has no Image or CompressedImage messages. Record a camera's topic too."
        )
    cameras = calibration.cameras if calibration else ()
    distinct = _best_transports(candidates)
    likely = [topic for topic in distinct if not is_named_as_depth(topic)] or distinct
    pairs = permutations(likely, 2) if len(cameras) != 1 else ()
    lists = [*islice(map(",".join, pairs), _MAX_PAIRS_SHOWN), *likely]
    if len(likely) > 2 and len(cameras) in (0, len(likely)):
        lists.insert(0, ",".join(likely))
    choices = _choices("cameras", (f"[{topics}]" for topics in lists))
    if settings.topics.cameras:
        given = [_required(topic, candidates, source, choices) for topic in settings.topics.cameras]
    else:
        named = enumerate(find_topic(camera.topic, candidates) for camera in cameras)
        if found := {index: topic for index, topic in named if topic}:
            return found
        if len(likely) > 1:
            raise InputError(
                f"{source.path} has several image topics. Choose, in the order of the "
                f"calibration's cameras:{choices}"
            )
        given = likely
    if cameras and settings.cameras and len(settings.cameras) == len(given):
        return dict(zip(sorted(settings.cameras), given, strict=True))
    if cameras and len(given) > len(cameras) and not settings.cameras:
        raise InputError(
            f"dataset.topics.cameras names {len(given)} topics, but "
            f"{calibration and calibration.source} calibrates {len(cameras)} cameras. "
            "Name one topic for each, or add the others to the calibration."
        )
    return dict(enumerate(given))


def is_named_as_depth(topic: str) -> bool:
    return bool(_DEPTH_NAME.search(topic))


def depth_topics(source: Topics, image_topics: Sequence[str]) -> list[str]:
    """Those beside the cameras' that hold depths."""
    cameras = set(map(base_topic, image_topics))
    others = [topic for topic in source.topics(IMAGE_TYPES) if base_topic(topic) not in cameras]
    return [t for t in _best_transports(others) if is_depth(source.first(t)[0], t)]


def depth_topic(source: Topics, named: str | None, likely: list[str]) -> str:
    return _chosen(named, source.topics(IMAGE_TYPES), likely, "depth", ("depth image",), source)


def frame_of(source: Topics, topic: str) -> str:
    return source.first(topic)[0].header.frame_id


def base_topic(image_topic: str) -> str:
    """Without image_transport's suffix."""
    return re.sub(f"({'|'.join(_TRANSPORTS[1:])})$", "", image_topic)


def _best_transports(image_topics: list[str]) -> list[str]:
    bases = dict.fromkeys(map(base_topic, image_topics))
    forms = ((base + suffix for suffix in _TRANSPORTS) for base in bases)
    return [next(topic for topic in form if topic in image_topics) for form in forms]


def gnss_topic(source: Topics, named: str | None) -> str:
    candidates = source.topics(FIX_TYPES)
    return _chosen(named, candidates, candidates, "gnss", FIX_TYPES, source)


def wheel_topic(source: Topics, named: str | None) -> str:
    allowed, likely = source.topics(TWIST_TYPES), measured_twists(source)
    return _chosen(named, allowed, likely, "wheels", TWIST_TYPES, source)


def measured_twists(source: Topics) -> list[str]:
    """Without the commands, such as /cmd_vel."""
    return [topic for topic in source.topics(TWIST_TYPES) if "cmd" not in topic.lower()]


def camera_info(source: Topics, image_topic: str) -> Any | None:
    """The CameraInfo beside the images, as ROS has it; or else the only one of their frame."""
    candidates = source.topics(INFO_TYPES)
    namespace = base_topic(image_topic).rpartition("/")[0]
    if topic := find_topic(f"{namespace}/camera_info", candidates):
        return source.first(topic)[0]
    frame = frame_of(source, image_topic)
    infos = [source.first(topic)[0] for topic in candidates]
    infos = [info for info in infos if info.header.frame_id == frame]
    return infos[0] if len(infos) == 1 else None


def static_transform_topics(source: Topics) -> list[str]:
    return [topic for topic in source.topics(TF_TYPES) if topic.endswith("tf_static")]


def groundtruth_topic(source: Topics, settings: DatasetSettings) -> str | None:
    if settings.topics.groundtruth:
        allowed = source.topics(POSE_TYPES + TF_TYPES)
        return _required(
            settings.topics.groundtruth, allowed, source, _choices("groundtruth", allowed)
        )
    wheels = find_topic(settings.topics.wheels, source.topics(POSE_TYPES))
    candidates = [t for t in source.topics(POSE_TYPES) if t != wheels and not _drifts(source, t)]
    if len(candidates) == 1:
        logger.warning(
            f"{source.path}: {candidates[0]}, its one pose topic, is taken as ground truth."
        )
        return candidates[0]
    if candidates:
        choices = _choices("groundtruth", candidates)
        logger.warning(
            f"{source.path} has several pose topics. To score against one, add:{choices}"
        )
    return None


def find_topic(topic: str | None, candidates: list[str]) -> str | None:
    """With or without the leading slash; failing that, the topic's compressed twin."""
    by_name = {candidate.lstrip("/"): candidate for candidate in candidates}
    name = (topic or "").lstrip("/")
    twins = (by_name.get(name + suffix) for suffix in _TRANSPORTS)
    return next(filter(None, twins), None) if name else None


def _drifts(source: Topics, topic: str) -> bool:
    """By REP 105, a pose in the frame `odom` is dead reckoning."""
    is_odometry = topic in source.topics(TWIST_TYPES)
    return is_odometry and frame_of(source, topic).rpartition("/")[2] == "odom"


def _chosen(
    named: str | None,
    allowed: list[str],
    likely: list[str],
    key: str,
    types: tuple[str, ...],
    source: Topics,
) -> str:
    kind = " or ".join(types)
    if named:
        return _required(named, allowed, source, _choices(key, allowed))
    if not likely:
        raise InputError(f"{source.path} has no {kind} messages. Record or publish that topic too.")
    return _only(likely, key, kind, source)


def _only(candidates: list[str], key: str, kind: str, source: Topics) -> str:
    if len(candidates) > 1:
        choices = _choices(key, candidates)
        raise InputError(f"{source.path} has several {kind} topics. Choose one:{choices}")
    return candidates[0]


def _required(topic: str, candidates: list[str], source: Topics, choices: str) -> str:
    if found := find_topic(topic, candidates):
        return found
    remedy = f"Choose from:{choices}" if candidates else "It has none; remove the setting."
    raise InputError(f"{source.path} has no topic {topic} of the type needed. {remedy}")


def _choices(key: str, values: Iterable[str]) -> str:
    return "".join(f"\n  --set 'dataset.topics.{key}={value}'" for value in values)
