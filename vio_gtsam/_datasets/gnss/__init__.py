"""A satellite receiver's logs. Each kind has a module, and is told by its content."""

from vio_gtsam._datasets.gnss import gpx, nmea, rtklib, table
from vio_gtsam._datasets.gnss.fixes import valid_fixes
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import UNDECODABLE, File, open_text
from vio_gtsam.sensors import GnssFix

_CHARACTERS_EXAMINED = 200_000
_MAX_UNDECODABLE_SHARE = 0.05


def read_fixes(file: File) -> list[GnssFix]:
    with open_text(file) as stream:
        start = stream.read(_CHARACTERS_EXAMINED)
    for kind in gpx, nmea, rtklib:
        if kind.matches(start):
            return valid_fixes(kind.read(file), file)
    if start.count(UNDECODABLE) > _MAX_UNDECODABLE_SHARE * len(start):
        raise InputError(
            f"{file} is binary, and has no NMEA sentence. Set the receiver to send GGA and RMC, or "
            "convert the log to NMEA, GPX, RTKLIB's .pos or CSV."
        )
    return valid_fixes(table.read(file), file)
