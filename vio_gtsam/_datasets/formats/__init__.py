"""One module for each layout of recording. Each follows `source.Format`."""

from vio_gtsam._datasets.formats import (
    asl,
    dm_vio,
    gtsam_sample,
    imu_folder,
    kitti_raw,
    rosbag,
    sensor_logger,
    spectacular,
    stray_scanner,
    track_folder,
    video,
)
from vio_gtsam._datasets.source import Format

# The first that matches decides, so a layout stands before any that it is a special case of.
FORMATS: tuple[Format, ...] = (
    track_folder,
    dm_vio,
    asl,
    kitti_raw,
    rosbag,
    spectacular,
    stray_scanner,
    sensor_logger,
    video,
    gtsam_sample,
    imu_folder,
)
