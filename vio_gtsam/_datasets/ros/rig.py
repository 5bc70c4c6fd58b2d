"""The topics and the calibration to use, of a bag or of a live system."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, with_imu_from
from vio_gtsam._datasets.ros import topics
from vio_gtsam._datasets.ros.calibration import (
    TransformTree,
    calibration_of,
    is_calibrated,
    placed_by,
)
from vio_gtsam._datasets.ros.topics import Topics
from vio_gtsam._datasets.source import choose_cameras, no_calibration
from vio_gtsam._errors import InputError


class RigTopics(NamedTuple):
    calibration: Calibration
    cameras: tuple[int, ...]  # indices into the calibration's
    images: list[str]  # one topic for each of those
    imu: tuple[str, str]  # the gyroscope's and the accelerometer's
    imu_frame: str


def rig_topics(
    source: Topics,
    settings: DatasetSettings,
    calibration: Calibration | None,
    folders: Sequence[Path] = (),
) -> RigTopics:
    """`calibration` is a file's, and `folders` are those in which one was looked for."""
    imu_topics = topics.imu_topics(source, settings, calibration.imu.topic if calibration else None)
    topic_of = topics.camera_topics(source, settings, calibration)
    imu_frame, is_stored = source.first(imu_topics[0])[0].header.frame_id, calibration is not None
    calibration = calibration or _published(source, list(topic_of.values()), imu_frame, folders)
    cameras = choose_cameras(settings, calibration, topic_of, source.path)
    image_topics = [topic_of[camera] for camera in cameras]
    if is_stored and not calibration.places(cameras[0]):
        frame = source.first(image_topics[0])[0].header.frame_id
        calibration = placed_by(static_tree(source), imu_frame, frame, calibration, cameras[0])
    return RigTopics(calibration, cameras, image_topics, imu_topics, imu_frame)


def imu_alone(source: Topics, settings: DatasetSettings, calibration: Calibration) -> RigTopics:
    """Of a rig that has no camera."""
    imu_topics = topics.imu_topics(source, settings, calibration.imu.topic)
    imu_frame = source.first(imu_topics[0])[0].header.frame_id
    return RigTopics(calibration, (), [], imu_topics, imu_frame)


def static_tree(source: Topics) -> TransformTree:
    tree = TransformTree(f"{source.path}: /tf_static")
    for _, _, message in source.messages(topics.static_transform_topics(source)):
        tree.add(message)
    return tree


def _published(
    source: Topics, image_topics: list[str], imu_frame: str, folders: Sequence[Path]
) -> Calibration:
    infos = [topics.camera_info(source, topic) for topic in image_topics]
    for topic, info in zip(image_topics, infos, strict=True):
        if info is not None and is_calibrated(info):
            continue
        if folders:
            raise no_calibration(folders[0], f", and no calibrated CameraInfo for {topic}")
        raise InputError(
            f"There is no calibrated CameraInfo for {topic}. "
            "Name a calibration with --set dataset.calibration=FILE"
        )
    tree = static_tree(source)
    calibration = calibration_of(infos, image_topics, tree, imu_frame, str(source.path))
    for folder in folders:
        calibration = with_imu_from(folder, calibration)
    return replace(calibration, is_on_disk=bool(folders))
