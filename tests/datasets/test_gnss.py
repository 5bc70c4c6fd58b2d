"""Receivers' logs, each as its writer makes it."""

import json
from datetime import datetime
from functools import reduce
from operator import xor

import numpy as np
import pymap3d
import pytest
from made_up_layouts import plain_recording, write_kitti
from made_up_recordings import BagWriter

from vio_gtsam import InputError, read_gnss

NOON_NS = int(datetime.fromisoformat("2025-12-31T12:00:00Z").timestamp()) * 10**9
PLACE = -33.8568, -151.2153, -9.8


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def epoch(clock, date="311225", quality=1, hdop=0.9):
    place, status = "3351.40800,S,15112.91800,W", "A" if quality else "V"
    gga = sentence(f"GNGGA,{clock},{place},{quality},12,{hdop},12.5,M,-22.3,M,,")
    return gga + sentence(f"GPRMC,{clock},{status},{place},0.1,,{date},,")


@pytest.fixture
def read(tmp_path):
    def read(*parts):
        (tmp_path / "log").write_bytes("".join(parts).encode("latin-1"))
        return read_gnss(tmp_path / "log")

    return read


def seconds(fixes):
    return [(fix.t_ns - NOON_NS) / 1e9 for fix in fixes]


def place_of(fix):
    return pytest.approx((fix.latitude_deg, fix.longitude_deg, fix.altitude_m), abs=1e-7)


def sigmas(fix):
    return pytest.approx(np.sqrt(fix.covariance_enu.diagonal()).tolist())


def test_nmea_over_midnight_and_above_the_ellipsoid(read):
    fixes = read(epoch("235959.50"), epoch("000000.10", "010126"))
    assert seconds(fixes) == [43199.5, 43200.1]
    assert place_of(fixes[1]) == PLACE


def test_nmea_among_noise(read, caplog):
    packet, flipped = "\xb5\x62\x01\x07\x00\xff$\n", epoch("120002").replace("3351", "3851")
    parts = epoch("115959")[20:-9], packet, epoch("120000", quality=0), packet, epoch("120001")
    assert seconds(read(*parts, flipped, packet, epoch("120003"), epoch("120004")[:30])) == [1, 3]
    assert "fail their checksum" in caplog.text


def test_nmea_sigmas_come_from_gst_or_else_from_the_quality(read):
    gst = sentence("GNGST,120000,1.1,2.0,0.5,0.0,2.0,0.5,3.0")
    parts = epoch("120000"), gst, epoch("120001", quality=4, hdop=1), epoch("120002", hdop=6)
    assert list(map(sigmas, read(*parts))) == [[0.5, 2, 3], [0.02, 0.02, 0.04], [15, 15, 30]]


ECEF = " ".join(f"{x:.4f}" for x in pymap3d.geodetic2ecef(*PLACE))
LLH = "latitude(deg) longitude(deg) height(m)", "-33.856800000 -151.215300000 -9.8000"
DMS = "latitude(d'\") longitude(d'\") height(m)", "-33 51 24.48000 -151 12 55.08000 -9.8000"


@pytest.mark.parametrize(
    ("clock", "time", "names", "position"),
    [
        ("GPST", "2025/12/31 12:00:18.000", *LLH),
        ("GPST", "2399 302418.000", *DMS),
        ("UTC", "2025/12/31 12:00:00.000", "x-ecef(m) y-ecef(m) z-ecef(m)", ECEF),
        ("JST", "2025/12/31 21:00:00.000", "e-baseline(m) n-baseline(m) u-baseline(m)", "0 0 2"),
    ],
)
def test_rtklib_in_each_form(read, clock, time, names, position):
    header = f"% ref pos : -33.8568 -151.2153 -11.8\n%  {clock}  {names} Q ns sd\n"
    (fix,) = read(header, f"{time} {position} 1 9 0.0300 0.0300 0.0300 0.0 0.0 0.0 0.0 9.9\n")
    assert fix.t_ns == NOON_NS and sigmas(fix) == [0.03] * 3
    assert (fix.latitude_deg, fix.longitude_deg) == pytest.approx(PLACE[:2], abs=1e-8)
    assert fix.altitude_m == pytest.approx(PLACE[2], abs=1e-3)


def test_rtklib_states_north_first_and_signed_roots(read):
    (fix,) = read(f"% UTC {LLH[0]}\n2025/12/31 12:00:00 {LLH[1]} 2 9 3.0 2.0 5.0 -1.0 0.5 0.1\n")
    np.testing.assert_allclose(fix.covariance_enu, [[4, -1, 0.25], [-1, 9, 0.01], [0.25, 0.01, 25]])


def gpx(content):
    point = f'lat="{PLACE[0]}" lon="{PLACE[1]}">{content}'
    track = f"<trk><trkseg><trkpt {point}</trkpt></trkseg></trk>"
    return f'<gpx version="1.1"><wpt lat="1" lon="2"/>{track}</gpx>'


def test_gpx(read):
    heights = "<ele>12.5</ele><geoidheight>-22.3</geoidheight>"
    (fix,) = read(gpx(f"<time>2025-12-31T14:00:00.25+02:00</time>{heights}<hdop>2</hdop>"))
    assert (seconds([fix]), place_of(fix), sigmas(fix)) == ([0.25], PLACE, [5, 5, 10])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{ns},-33.8568,-151.2153,-9.8,4,4,8"),
        ("Time;Lon;Lat;Alt;Accuracy", "2025-12-31T13:00:0{i}+01:00;-151,2153;-33,8568;-9,8;4,0"),
        (
            "date,time,lat,N/S,lon,E/W,ele,hdop",
            "2025/12/31,12:00:0{i},33.8568,S,151.2153,W,-9.8,1.6",
        ),
        (
            "week,tow,lat [degE7],lon [degE7],hae [mm],hAcc",
            "2399,30241{leap},-338568000,-1512153000,-9800,4",
        ),
    ],
)
def test_tables(read, header, row):
    rows = (row.format(i=i, ns=NOON_NS + i * 10**9, leap=i + 8) + "\n" for i in range(2))
    fixes = read(header + "\n", *rows)
    assert (seconds(fixes), place_of(fixes[1]), sigmas(fixes[1])) == ([0, 1], PLACE, [4, 4, 8])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (epoch("120000", quality=0), "no valid fix"),
        (gpx(""), "no track point with a time"),
        ('<!DOCTYPE x [<!ENTITY a "b">]>' + gpx(""), "defines XML entities"),
        (f"% GPST {LLH[0]}\n2399 1.0 48.1 eleven\n", "line 2: expected a time"),
        (f"t_ns,lat,lon\n{NOON_NS},5334000.1,691000.2\n", "line 2: .* not a latitude"),
        ("\xb5\x62\xff\xfe" * 50, "is binary"),
    ],
)
def test_faults_are_named(read, text, cause):
    with pytest.raises(InputError, match=f"log.*{cause}"):
        read(text)


def test_a_bags_marks_for_no_fix_no_height_and_no_covariance(tmp_path):
    with BagWriter(tmp_path, "ros1") as bag:
        bag.fix("/fix", NOON_NS, PLACE, status=-1)
        bag.fix("/fix", NOON_NS + 1, (0.0, 0.0, 0.0))
        bag.fix("/fix", NOON_NS + 2, (*PLACE[:2], np.nan))
        bag.fix("/fix", NOON_NS + 3, PLACE, variances=(1, 4, 9))
        bag.fix("/other", NOON_NS, PLACE)
    flat, stated = read_gnss(bag.path, "/fix")
    assert np.isnan(flat.altitude_m) and flat.covariance_enu[0, 0] > 1
    assert (stated.t_ns, place_of(stated), sigmas(stated)) == (NOON_NS + 3, PLACE, [1, 2, 3])
    with pytest.raises(InputError, match="several NavSatFix"):
        read_gnss(bag.path)


def test_kitti_and_phone_loggers(tmp_path):
    recording = plain_recording()
    first = read_gnss(write_kitti(recording, tmp_path / "day") / "oxts")[0]
    assert (first.t_ns, place_of(first)) == (recording.imu.t_ns[0], (49, 8.4, 112))

    names = "latitude", "longitude", "altitude", "accuracy"
    line = {"time": 2.5, "gps": dict(zip(names, (*PLACE, 3), strict=True))}
    (tmp_path / "data.jsonl").write_text(json.dumps(line) + "\n")
    (fix,) = read_gnss(tmp_path)
    assert (fix.t_ns, place_of(fix), sigmas(fix)) == (25 * 10**8, PLACE, [3, 3, 6])

    (tmp_path / "Location.csv").write_text(
        "time,seconds_elapsed,verticalAccuracy,horizontalAccuracy,altitude,longitude,latitude\n"
        f"{NOON_NS},0.5,5,-1,0,1,2\n{NOON_NS + 10**9},1.5,5,3,-9.8,-151.2153,-33.8568\n"
    )
    (fix,) = read_gnss(tmp_path)
    assert (seconds([fix]), place_of(fix), sigmas(fix)) == ([1], PLACE, [3, 3, 5])


@pytest.mark.parametrize(
    ("name", "count"),
    [("nmea.log", 27), ("llh_calendar.pos", 115), ("ecef_week.pos", 318), ("lake.gpx", 296)],
)
def test_real_files(data, name, count):
    assert len(read_gnss(data / "gnss_files" / name)) == count
