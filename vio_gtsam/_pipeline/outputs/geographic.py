"""The path on the Earth, in the two formats that map viewers take."""

import json
import re
from html import escape
from pathlib import Path

import numpy as np

from vio_gtsam._pipeline.outputs.files import replace_text
from vio_gtsam.sensors import EarthTrajectory

_UTC_SINCE_NS = 946_684_800 * 10**9  # an earlier stamp than 2000 counts from power-on, not 1970
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_GPX = """\
<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="vio-gtsam" xmlns="http://www.topografix.com/GPX/1/1">
<trk><name>{name}</name><desc>Heights are above the WGS 84 ellipsoid.</desc><trkseg>
{points}</trkseg></trk>
</gpx>
"""


def write_for_map_viewers(folder: Path, name: str, path: EarthTrajectory) -> None:
    replace_text(folder / "trajectory.gpx", _as_gpx(name, path))
    replace_text(folder / "trajectory.geojson", _as_geojson(name, path))


def _as_gpx(name: str, path: EarthTrajectory) -> str:
    times = [""] * len(path)
    if path.t_ns[0] > _UTC_SINCE_NS:
        dates = np.datetime_as_string(path.t_ns.astype("datetime64[ns]"), "us", "UTC")
        times = [f"<time>{date}</time>" for date in dates]
    # A geoid height of zero tells readers that no geoid has been taken off the elevation.
    points = (
        f'<trkpt lat="{north:.9f}" lon="{east:.9f}"><ele>{up:.3f}</ele>{time}'
        "<geoidheight>0</geoidheight></trkpt>\n"
        for (north, east, up), time in zip(path.geodetic.tolist(), times, strict=True)
    )
    return _GPX.format(name=escape(_NOT_IN_XML.sub(" ", name), quote=False), points="".join(points))


def _as_geojson(name: str, path: EarthTrajectory) -> str:
    """By RFC 7946: longitude comes first, and a line is cut where it crosses the antimeridian."""
    places = np.column_stack([path.geodetic[:, [1, 0]].round(9), path.altitude_m.round(3)])
    pieces = np.split(places, np.flatnonzero(np.abs(np.diff(path.longitude_deg)) > 180) + 1)
    lines = [piece.tolist() * (2 if len(piece) == 1 else 1) for piece in pieces]
    geometry: dict[str, object] = {"type": "MultiLineString", "coordinates": lines}
    if len(lines) == 1:
        geometry = {"type": "LineString", "coordinates": lines[0]}
    feature = {"type": "Feature", "properties": {"name": name}, "geometry": geometry}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}) + "\n"
