"""A ROS 1 bag, a ROS 2 bag or an MCAP file. Times are the headers' stamps, not record times."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.ros import logs, topics
from vio_gtsam._datasets.ros.bag import Bag, holds_split_bag
from vio_gtsam._datasets.ros.messages import IMAGE_TYPES
from vio_gtsam._datasets.ros.rig import RigTopics, imu_alone, rig_topics
from vio_gtsam._datasets.ros.survey import ImageStream, Survey, streamed_frames
from vio_gtsam._datasets.schedule import schedule_of
from vio_gtsam._datasets.source import Footage, Source, imu_calibration, stored_calibration
from vio_gtsam._errors import InputError

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = (
    "a ROS 1 bag (.bag, or a folder of its parts), a ROS 2 bag (its folder or .db3), or MCAP"
)


def matches(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() or holds_split_bag(path)
    return path.suffix in (".bag", ".db3", ".mcap")


def read(path: Path, settings: DatasetSettings) -> Source:
    folders = [path, path.resolve().parent] if path.is_dir() else [path.parent]
    with Bag(path) as bag, _standard_types(bag):
        calibration, cameras, image_topics, imu_topics, _ = _rig_topics(bag, settings, folders)
        truth_topic = None if settings.groundtruth else topics.groundtruth_topic(bag, settings)
        survey = Survey(bag, imu_topics, image_topics, truth_topic)
        gnss = logs.gnss_log(bag, settings.topics)
        wheels = logs.wheel_log(bag, settings.topics, truth_topic)
        depth = logs.depth_log(bag, settings.topics, image_topics)
    streams = [survey.images(topic) for topic in image_topics]
    return Source(
        name=path.resolve().name if path.is_dir() else path.stem,
        calibration=calibration,
        cameras=cameras,
        imu=survey.imu(*imu_topics),
        footage=_footage(path, streams, calibration, cameras) if streams else None,
        groundtruth=lambda: survey.poses(truth_topic) if truth_topic else None,
        folders=folders,
        gnss=gnss,
        wheels=wheels,
        depth=depth,
    )


def _rig_topics(bag: Bag, settings: DatasetSettings, folders: list[Path]) -> RigTopics:
    if not bag.topics(IMAGE_TYPES) and not settings.topics.cameras:
        return imu_alone(bag, settings, imu_calibration(settings, bag.path, *folders))
    stored = stored_calibration(settings, *folders)
    found = rig_topics(bag, settings, stored, folders)
    if stored is None:
        logger.info(f"Using the calibration in the CameraInfo and /tf_static of {bag.path}.")
    return found


def _footage(
    path: Path, streams: list[ImageStream], calibration: Calibration, cameras: tuple[int, ...]
) -> Footage:
    stamps_ns, names = [s.t_ns for s in streams], [f"{path}: {s.topic}" for s in streams]
    schedule = schedule_of(stamps_ns, calibration.offsets_s(cameras), names)
    frames = partial(streamed_frames, path, streams, schedule, calibration.sizes_px(cameras))
    return Footage(schedule.t_ns, frames, extra_offsets_s=schedule.extra_offsets_s)


@contextmanager
def _standard_types(bag: Bag) -> Iterator[None]:
    try:
        yield
    except AttributeError as error:
        raise InputError(
            f"{bag.path} has messages that are not of a standard ROS type ({error}). "
            "Choose other topics in dataset.topics."
        ) from error
