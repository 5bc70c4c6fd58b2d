"""One module for each layout of recording. Each follows `source.Format`."""

from vio_gtsam._datasets.formats import asl, gtsam_sample, track_folder
from vio_gtsam._datasets.source import Format

FORMATS: tuple[Format, ...] = (track_folder, asl, gtsam_sample)
