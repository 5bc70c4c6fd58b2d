"""The path on the Earth, as map viewers and other programs read it."""

import json

import gpxpy
import numpy as np
import pytest

import vio_gtsam
from vio_gtsam import Estimate, Status
from vio_gtsam._estimator.results import EarthPose, Judgement
from vio_gtsam._geometry import exp_so3
from vio_gtsam._pipeline.outputs.geographic import write_for_map_viewers
from vio_gtsam._pipeline.outputs.rows import RowWriter
from vio_gtsam._pipeline.playback.history import History
from vio_gtsam.sensors import GnssFix

FIRST_NS = 1_700_000_000_250_000_000
NAME = "a <drive> & \x01 more"
QUARTER_TURN = exp_so3(np.array([0, 0, np.pi / 2]))


def estimates(longitudes_deg, first_ns=FIRST_NS):
    for row, east_deg in enumerate(longitudes_deg):
        pose = EarthPose(-33.5, east_deg, 40.0 + row, QUARTER_TURN, np.diag([1.0, 4, 9]))
        yield Estimate(first_ns + row * 10**9, Status.TRACKING, earth=pose)


def written(folder, *arguments):
    history = History()
    for estimate in estimates(*arguments):
        history.add(estimate)
    write_for_map_viewers(folder, NAME, history.earth())
    track = gpxpy.parse((folder / "trajectory.gpx").read_text()).tracks[0]
    return track, json.loads((folder / "trajectory.geojson").read_text())["features"][0]


def test_the_table_has_a_row_for_each_pose_on_the_earth(tmp_path):
    writer = RowWriter(tmp_path, np.eye(4), with_gnss=True)
    for estimate in Estimate(0, Status.INITIALISING), *estimates([151.123456789]):
        writer.add(estimate)
    writer.close()
    row = np.genfromtxt(tmp_path / "trajectory_earth.csv", None, delimiter=",", names=True)
    assert (row["t_ns"], row["longitude_deg"], row["sigma_up_m"]) == (FIRST_NS, 151.123456789, 3)
    assert [row[f"q{axis}"] for axis in "wxyz"] == pytest.approx([0.5**0.5, 0, 0, 0.5**0.5])


def test_gpx_and_geojson_hold_the_path(tmp_path):
    track, feature = written(tmp_path, [151.0, 151.001])
    assert (track.name, feature["properties"]["name"]) == ("a <drive> &   more", NAME)
    line = [[151.0, -33.5, 40.0], [151.001, -33.5, 41.0]]
    assert feature["geometry"] == {"type": "LineString", "coordinates": line}
    last = vio_gtsam.read_gnss(tmp_path / "trajectory.gpx")[-1]
    assert (last.t_ns, last.longitude_deg, last.altitude_m) == (FIRST_NS + 10**9, 151.001, 41)


def test_a_clock_from_power_on_gives_no_dates_and_the_antimeridian_cuts_the_line(tmp_path):
    track, feature = written(tmp_path, [179.9998, 179.9999, -179.9999], 10**12)
    assert [point.time for point in track.segments[0].points] == [None] * 3
    assert [line[-1][0] for line in feature["geometry"]["coordinates"]] == [179.9999, -179.9999]


def test_each_fix_is_remembered_with_its_fate():
    history, fixes = History(), [GnssFix(t_ns, 48, 11, 0, np.eye(3)) for t_ns in range(3)]
    judged = Judgement("gnss", 0, False), Judgement("gnss", 1, True), Judgement("wheels", 2, True)
    history.add(Estimate(5, Status.TRACKING), fixes)
    history.add(Estimate(6, Status.TRACKING, judged=judged))
    assert history.fixes().fate.tolist() == ["rejected", "used", "not needed"]
