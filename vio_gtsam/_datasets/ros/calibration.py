"""A rig's calibration from CameraInfo and /tf_static messages, of a bag or of a live system."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vio_gtsam._datasets.calibration import Calibration, ros_camera
from vio_gtsam._datasets.calibration.contents import CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.ros.messages import pose_values
from vio_gtsam._datasets.ros.topics import base_topic
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam.sensors import CameraModel


class TransformTree:
    """The fixed transforms between named frames."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._links: dict[str, tuple[str, tuple[float, ...]]] = {}  # parent and pose, by child

    def add(self, message: Any) -> None:
        """A TFMessage. A later transform to a frame replaces the earlier, as in tf."""
        for link in message.transforms:
            self._links[_frame(link.child_frame_id)] = (
                _frame(link.header.frame_id),
                pose_values(link),
            )

    def between(self, target: str, frame: str) -> np.ndarray | None:
        """T_target_frame; None if nothing links them. A name used twice says nothing of a pose."""
        if same_frame(target, frame):
            return None
        (root, T_root_target), (other_root, T_root_frame) = map(self._from_root, (target, frame))
        return inverse(T_root_target) @ T_root_frame if root == other_root else None

    def root_of(self, frame: str) -> str:
        return self._from_root(frame)[0]

    def _from_root(self, frame: str) -> tuple[str, np.ndarray]:
        frame, T_root_frame, visited = _frame(frame), np.eye(4), set()
        while frame in self._links:
            if frame in visited:
                raise InputError(f"{self._source}: {frame} is its own ancestor. Mend the tree.")
            visited.add(frame)
            parent, values = self._links[frame]
            keys = ("x", "y", "z", "qw", "qx", "qy", "qz")
            link = Fields(dict(zip(keys, values, strict=True)), f"{self._source}, frame {frame}")
            frame, T_root_frame = parent, link.pose(keys[:3], keys[3:]) @ T_root_frame
        return frame, T_root_frame


def is_calibrated(info: Any) -> bool:
    """A driver without a calibration publishes a CameraInfo of zeros."""
    return bool(_matrix(info, "K")[0])


def has_baseline(info: Any) -> bool:
    """The second camera of a stereo pair has its place in the projection matrix."""
    return bool(_matrix(info, "P")[[3, 7]].any())


def is_rectified(image_topic: str) -> bool:
    return "rect" in base_topic(image_topic).rpartition("/")[2]


def lens_of(info: Any, image_topic: str, source: str) -> CameraModel:
    camera = _as_fields(info, f"{source}, CameraInfo of {image_topic}")
    has_projection = _matrix(info, "P")[0] and is_rectified(image_topic)
    return (ros_camera.rectified_model if has_projection else ros_camera.raw_model)(camera)


class Published(NamedTuple):
    """What a bag or a live system says of a camera."""

    topic: str
    info: Any
    frame: str
    frames_owner: Any = None  # the CameraInfo of a stereo pair's first camera, if that is `frame`


def calibration_of(
    cameras: Sequence[Published], tree: TransformTree, imu_frame: str, source: str
) -> Calibration:
    fields = [_as_fields(c.info, f"{source}, CameraInfo of {c.topic}") for c in cameras]
    in_frames = [_pose_in_frame(c, own) for c, own in zip(cameras, fields, strict=True)]
    T_body_frame = tree.between(imu_frame, cameras[0].frame)
    T_body_first = np.eye(4) if T_body_frame is None else T_body_frame @ in_frames[0]
    entries = []
    for index, camera in enumerate(cameras):
        T_first_cam: np.ndarray | None = np.eye(4)
        if (T_frames := tree.between(cameras[0].frame, camera.frame)) is not None:
            T_first_cam = inverse(in_frames[0]) @ T_frames @ in_frames[index]
        elif index:
            T_first_cam = ros_camera.stereo_pose(fields[0], fields[index])
        T_body_cam = None if T_first_cam is None else T_body_first @ T_first_cam
        if T_body_cam is not None and is_rectified(camera.topic):
            T_body_cam = T_body_cam @ ros_camera.rectification(fields[index]).T
        model = lens_of(camera.info, camera.topic, source)
        entries.append(CameraEntry(model, T_body_cam, topic=camera.topic))
    return Calibration(source, tuple(entries), has_extrinsics=T_body_frame is not None)


def _pose_in_frame(camera: Published, fields: Fields) -> np.ndarray:
    owner = camera.frames_owner and _as_fields(camera.frames_owner, fields.source)
    T_frame_cam = ros_camera.stereo_pose(owner, fields) if owner else None
    return np.eye(4) if T_frame_cam is None else T_frame_cam


def placed_by(
    tree: TransformTree, imu_frame: str, frame: str, calibration: Calibration, camera: int
) -> Calibration:
    """A calibration without extrinsics gets them from the tree, in which `camera` is `frame`."""
    T_body_cam, T_rig_cam = tree.between(imu_frame, frame), calibration.cameras[camera].T_body_cam
    if T_body_cam is None:
        return calibration
    entries = list(calibration.cameras)
    for index, entry in enumerate(entries):
        if index == camera:
            entries[index] = replace(entry, T_body_cam=T_body_cam)
        elif entry.T_body_cam is not None:
            T = None if T_rig_cam is None else T_body_cam @ inverse(T_rig_cam) @ entry.T_body_cam
            entries[index] = replace(entry, T_body_cam=T)
    return replace(calibration, cameras=tuple(entries), has_extrinsics=True)


def _as_fields(info: Any, source: str) -> Fields:
    """As camera_calibration's file has it, but of the image that is left by ROI and binning."""
    roi, bins = info.roi, np.array([info.binning_x or 1, info.binning_y or 1])
    width, height = np.array([roi.width or info.width, roi.height or info.height]) // bins
    to_image = np.diag([*(1 / bins), 1.0])
    to_image[:2, 2] = (0.5 - np.array([roi.x_offset, roi.y_offset])) / bins - 0.5
    content = {
        "image_width": int(width),
        "image_height": int(height),
        "distortion_model": info.distortion_model,
        "distortion_coefficients": _matrix(info, "D").tolist(),
        "camera_matrix": (to_image @ _matrix(info, "K").reshape(3, 3)).tolist(),
        "rectification_matrix": _matrix(info, "R").tolist(),
        "projection_matrix": (to_image @ _matrix(info, "P").reshape(3, 4)).tolist(),
    }
    return Fields(content, source)


def _matrix(info: Any, name: str) -> np.ndarray:
    """ROS 2 names them in lower case."""
    return np.array(getattr(info, name if hasattr(info, name) else name.lower()), float)


def same_frame(name: str, other: str) -> bool:
    return _frame(name) == _frame(other)


def _frame(name: str) -> str:
    return name.lstrip("/")
