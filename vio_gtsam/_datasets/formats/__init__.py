"""One module for each layout of recording. Each follows `source.Format`."""

from vio_gtsam._datasets.formats import asl, gtsam_sample, rosbag, track_folder, video
from vio_gtsam._datasets.source import Format

FORMATS: tuple[Format, ...] = (track_folder, asl, rosbag, video, gtsam_sample)
