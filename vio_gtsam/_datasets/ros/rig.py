"""The topics and the calibration to use, of a bag or of a live system."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, with_imu_from
from vio_gtsam._datasets.ros import topics
from vio_gtsam._datasets.ros.calibration import (
    Published,
    TransformTree,
    calibration_of,
    has_baseline,
    is_calibrated,
    is_rectified,
    placed_by,
    same_frame,
)
from vio_gtsam._datasets.ros.messages import INFO_TYPES
from vio_gtsam._datasets.ros.topics import Topics
from vio_gtsam._datasets.source import choose_cameras, no_calibration
from vio_gtsam._errors import InputError

logger = logging.getLogger("vio_gtsam")

_STRONG_DISTORTION = 0.1  # a first coefficient that no calibration of rectified images finds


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
    imu_frame, is_stored = topics.frame_of(source, imu_topics[0]), calibration is not None
    calibration = calibration or _published(source, list(topic_of.values()), imu_frame, folders)
    cameras = choose_cameras(settings, calibration, topic_of, source.path)
    image_topics = [topic_of[camera] for camera in cameras]
    if is_stored and not calibration.places(cameras[0]):
        frame = topics.frame_of(source, image_topics[0])
        calibration = placed_by(static_tree(source), imu_frame, frame, calibration, cameras[0])
    for camera, topic in zip(cameras, image_topics, strict=True):
        if is_stored and is_rectified(topic):
            calibration = _for_rectified(calibration, camera, topic)
    return RigTopics(calibration, cameras, image_topics, imu_topics, imu_frame)


def _for_rectified(calibration: Calibration, camera: int, topic: str) -> Calibration:
    """A file usually describes the raw images."""
    entries = list(calibration.cameras)
    entry = entries[camera]
    distortion = abs(getattr(entry.model, "distortion", (0.0,))[0])
    if entry.rectified:
        logger.info(f"{topic} is rectified, so the projection in {calibration.source} is its lens.")
        model, T_cam_rectified = entry.rectified
        T_body_cam = None if entry.T_body_cam is None else entry.T_body_cam @ T_cam_rectified
        entries[camera] = replace(entry, model=model, T_body_cam=T_body_cam)
    elif distortion > _STRONG_DISTORTION and not is_rectified(entry.topic or ""):
        logger.warning(
            f"By its name {topic} is rectified, but {calibration.source} describes a lens that "
            "distorts. Use the raw topic, or a calibration of the rectified images."
        )
    return replace(calibration, cameras=tuple(entries))


def imu_alone(source: Topics, settings: DatasetSettings, calibration: Calibration) -> RigTopics:
    """Of a rig that has no camera."""
    imu_topics = topics.imu_topics(source, settings, calibration.imu.topic)
    imu_frame = topics.frame_of(source, imu_topics[0])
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
    cameras = [_framed(source, *pair, tree) for pair in zip(image_topics, infos, strict=True)]
    calibration = calibration_of(cameras, tree, imu_frame, str(source.path))
    for folder in folders:
        calibration = with_imu_from(folder, calibration)
    return replace(calibration, is_on_disk=bool(folders))


def _framed(source: Topics, topic: str, info: Any, tree: TransformTree) -> Published:
    """The CameraInfo of a pair's second camera may name its own frame, or the first one's."""
    frame = info.header.frame_id
    if not has_baseline(info):
        return Published(topic, info, frame)
    if tree.between(frame, own_frame := topics.frame_of(source, topic)) is not None:
        return Published(topic, info, own_frame)
    others = (source.first(other)[0] for other in source.topics(INFO_TYPES))
    owners = (o for o in others if same_frame(o.header.frame_id, frame) and not has_baseline(o))
    return Published(topic, info, frame, next(filter(is_calibrated, owners), None))
