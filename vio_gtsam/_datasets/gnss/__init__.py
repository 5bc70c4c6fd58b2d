"""A satellite receiver's logs. Each kind has a module, and is told by its content."""

from vio_gtsam._datasets.gnss import table
from vio_gtsam._datasets.gnss.fixes import valid_fixes
from vio_gtsam._text.decoding import File
from vio_gtsam.sensors import GnssFix


def read_fixes(file: File) -> list[GnssFix]:
    return valid_fixes(table.read(file), file)
