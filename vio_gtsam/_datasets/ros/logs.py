"""A bag's fixes, wheel speeds and depth images."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vio_gtsam._config.dataset import TopicSettings
from vio_gtsam._datasets.gnss.fixes import valid_fixes
from vio_gtsam._datasets.ros import messages, topics
from vio_gtsam._datasets.ros.bag import Bag
from vio_gtsam._datasets.ros.depth import depth_placement, depth_topic
from vio_gtsam._datasets.ros.survey import Survey, stamped, streamed_depths
from vio_gtsam._datasets.source import Depths, Log
from vio_gtsam._datasets.wheels import valid_speeds
from vio_gtsam.sensors import GnssFix, WheelSpeed

T = TypeVar("T")


def gnss_log(bag: Bag, settings: TopicSettings) -> Log[list[GnssFix]] | None:
    found = bag.topics(messages.FIX_TYPES)
    if not found and not settings.gnss:
        return None
    return Log(" and ".join(found), partial(read_fixes, bag.path, settings.gnss))


def wheel_log(
    bag: Bag, settings: TopicSettings, truth_topic: str | None
) -> Log[list[WheelSpeed]] | None:
    found = topics.measured_twists(bag)
    if not found and not settings.wheels:
        return None
    read = partial(read_speeds, bag.path, settings.wheels)
    return Log(" and ".join(topic for topic in found if topic != truth_topic), read)


def depth_log(
    bag: Bag, settings: TopicSettings, image_topics: list[str]
) -> Log[list[Depths]] | None:
    found = topics.depth_topics(bag, image_topics)
    if not image_topics or not (found or settings.depth):
        return None
    return Log(" and ".join(found), partial(_read_depths, bag.path, settings.depth, image_topics))


def _read_depths(path: Path, named: str | None, image_topics: list[str]) -> list[Depths]:
    with Bag(path) as bag:
        topic = depth_topic(bag, named, image_topics)
        placement = depth_placement(bag, topic, image_topics)
        stream = Survey(bag, (), [topic], None).images(topic)
    return [Depths(stream.t_ns, partial(streamed_depths, path, stream), None, *placement)]


def read_fixes(path: Path, topic: str | None) -> list[GnssFix]:
    with Bag(path) as bag:
        topic = topics.gnss_topic(bag, topic)
        return valid_fixes(_entries(bag, topic, messages.gnss_fix), f"{path}: {topic}")


def read_speeds(path: Path, topic: str | None) -> list[WheelSpeed]:
    with Bag(path) as bag:
        topic = topics.wheel_topic(bag, topic)
        return valid_speeds(_entries(bag, topic, messages.wheel_speed), f"{path}: {topic}")


def _entries(bag: Bag, topic: str, convert: Callable[[Any], T]) -> list[T]:
    found = [(messages.stamp_ns(m), convert(m)) for _, _, m in bag.messages([topic])]
    kept = stamped(np.array([t_ns for t_ns, _ in found]), bag.path, topic)
    return [entry for (_, entry), is_kept in zip(found, kept, strict=True) if is_kept]
