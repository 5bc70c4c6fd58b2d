"""The topic of the depth images, and how they lie to a camera; of a bag or of a live system."""

import logging
from collections.abc import Sequence

import numpy as np

from vio_gtsam._datasets.ros import topics
from vio_gtsam._datasets.ros.calibration import is_calibrated, lens_of, same_frame
from vio_gtsam._datasets.ros.rig import static_tree
from vio_gtsam._datasets.ros.topics import Topics
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import CameraModel

logger = logging.getLogger("vio_gtsam")


def depth_topic(source: Topics, named: str | None, image_topics: Sequence[str]) -> str:
    """Of several, the one that is aligned to a camera."""
    likely = [] if named else topics.depth_topics(source, image_topics)
    frames = [topics.frame_of(source, topic) for topic in image_topics]
    aligned = [t for t in likely if any(same_frame(topics.frame_of(source, t), f) for f in frames)]
    return topics.depth_topic(source, named, aligned or likely)


def depth_placement(
    source: Topics, topic: str, image_topics: Sequence[str]
) -> tuple[int, CameraModel | None, np.ndarray | None]:
    """A `DepthImage`'s camera, model and T_cam_depth."""
    frame, model = topics.frame_of(source, topic), _published_lens(source, topic)
    frames = [topics.frame_of(source, image_topic) for image_topic in image_topics]
    lenses = [_published_lens(source, image_topic) for image_topic in image_topics]
    for camera, lens in enumerate(lenses):
        if same_frame(frame, frames[camera]):
            is_aligned = model is None or lens is None or lens == model
            return (camera, None, None) if is_aligned else (camera, model, np.eye(4))
    if model is None:
        logger.warning(
            f"{source.path}: {topic} has no CameraInfo and is not in a camera's frame. "
            f"It is taken as aligned to {image_topics[0]}."
        )
        return 0, None, None
    tree = static_tree(source)
    poses = {
        i: T for i, other in enumerate(frames) if (T := tree.between(other, frame)) is not None
    }
    if poses:
        camera = max(poses, key=lambda i: poses[i][2, 2])  # that looks most nearly the same way
        return camera, model, poses[camera]
    if model in lenses:
        return lenses.index(model), None, None
    raise InputError(
        f"{source.path}: /tf_static does not link {frame}, the frame of {topic}, to {frames[0]}, "
        f"that of {image_topics[0]}. Record /tf_static too, or a depth topic that is aligned to "
        "the camera."
    )


def _published_lens(source: Topics, topic: str) -> CameraModel | None:
    info = topics.camera_info(source, topic)
    return lens_of(info, topic, str(source.path)) if info and is_calibrated(info) else None
