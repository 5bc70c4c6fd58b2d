"""A small file for each parser, and seeded damage to it. The tests and runners/fuzz.py use it."""

import re
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import xor
from typing import NamedTuple

import cv2
import made_up_layouts as layouts
import numpy as np
from made_up_recordings import BagWriter, loaded, made_up_recording, write_bag

import vio_gtsam
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam.sensors import DepthImage, GnssFix, WheelSpeed

PIECES = [
    *(bytes([byte]) for byte in b",;\t\n\r .-\"'#[]{}:&*!|e09\0\xff$%<>/"),
    *(b"nan", b"inf", b"1e999", b"1e300", b"9" * 30, b"-9" * 2, b"null", b"true", b"../", b"\n\n"),
    *("²٣é".encode(), b"9" * 5000, b"[" * 2000, b" " * 5000, b"\xff" * 4, b"\0" * 8),
]
VALUES = b"0 -1 0.5 1e19 1e-320 1e999 .nan ~ true x [] [[1],2] {} {data:[1]} {1:2} '' *a".split()
VALUES += b'4611686018427387903 -4611686018427387903 1e300 nan 99 "" "x" null 99999'.split()


def damaged(data, rng):
    """An NMEA sentence mostly gets its checksum mended, so that its fields are reached."""
    if rng.random() < 0.5:  # the syntax stays whole, so that the checks behind it are reached
        value = rng.choice(list(re.finditer(rng.choice([rb"[-\w.]+", rb"\[.*]|[-\w.]+"]), data)))
        new = rng.choice(VALUES)
        everywhere = data.replace(value[0], new)
        return with_checksums(
            everywhere if rng.random() < 0.2 else data[: value.start()] + new + data[value.end() :]
        )
    for _ in range(rng.choice([1, 1, 2, 6])):
        start = rng.randrange(min(len(data), rng.choice([150, len(data)])) + 1)
        length = rng.choice([0, 1, 1, 5, 20, 100, len(data)])
        elsewhere = data[rng.randrange(len(data) + 1) :][:60]
        data = data[:start] + rng.choice([b"", elsewhere, *PIECES]) + data[start + length :]
    return with_checksums(data) if rng.random() < 0.5 else data


def with_checksums(data):
    def signed(sentence):
        return b"$%s*%02X" % (sentence[1], reduce(xor, sentence[1]))

    return re.sub(rb"\$(G[^*\n]*)\*\w\w", signed, data)


def read_recording(path, *sensors):
    recording = loaded(path, {f"{sensor}.enabled": True for sensor in sensors})
    frames, imu, truth = list(recording.frames()), recording.imu, recording.groundtruth
    depths = list(recording.depth_images()) if recording.depth_images else []
    assert {frame.t_ns for frame in frames} <= set(recording.frame_t_ns.tolist())
    assert (np.diff(imu.t_ns) > 0).all() and np.isfinite([imu.gyro_rad_s, imu.accel_m_s2]).all()
    assert not truth or np.isfinite(truth.T_world_body).all()
    assert all(np.isfinite(depth.depth_m).all() for depth in depths)
    assert all(np.isfinite(speed.forward_m_s) for speed in recording.wheels)
    measurements = frames, depths, recording.wheels, sound_fixes(recording.gnss)
    return sound_rig(recording.rig), imu, truth, *map(rising, measurements)


def read_fixes(path):
    return rising(sound_fixes(vio_gtsam.read_gnss(path)))


def read_rig(path):
    return sound_rig(vio_gtsam.read_rig(path))


def rising(measurements):
    assert (np.diff([each.t_ns for each in measurements]) > 0).all()
    return measurements


def sound_fixes(fixes):
    for fix in fixes:
        assert abs(fix.latitude_deg) <= 90 and abs(fix.longitude_deg) <= 180
        assert not np.isinf(fix.altitude_m) and np.linalg.eigvalsh(fix.covariance_enu)[0] > 0
    return fixes


def sound_rig(rig):
    assert all(abs(np.linalg.det(camera.T_body_cam) - 1) < 1e-6 for camera in rig.cameras)
    return rig


def aided(images, folder):
    """Four frames of two cameras, with every other sensor."""
    recording = made_up_recording(images, frames=4)
    stamps, frames = recording.frame_t_ns.tolist(), list(recording.frames())
    fixes = [GnssFix(t, 48.1 + i / 1e5, -11.5, 520.25, np.eye(3)) for i, t in enumerate(stamps)]
    speeds = [WheelSpeed(t_ns, 1.25 + i, -0.125) for i, t_ns in enumerate(stamps)]
    recording = replace(recording, gnss=tuple(fixes), wheels=tuple(speeds))
    if images:
        depths = [DepthImage(t_ns, np.full((48, 64), 1.5)) for t_ns in stamps]
        recording = replace(recording, depth_images=depths.__iter__)
    else:
        frames = [replace(frame, depth_m=np.arange(10) / 4) for frame in frames]
    write_recording(replace(recording, frames=frames.__iter__), folder)
    return folder


def zipped(folder):
    write_recording(made_up_recording(True, cameras=1, frames=2), folder / "flight")
    shutil.make_archive(folder / "flight", "zip", folder / "flight")
    return folder / "flight.zip"


def plain_bag(folder):
    return write_bag(made_up_recording(True, cameras=1, frames=2), folder, "ros1")


def aided_bag(kind, folder):
    """It holds its own calibration."""
    recording = layouts.plain_recording()
    K, png = layouts.matrix_of(recording.rig.cameras[0].model), np.ones((48, 64), np.uint16)
    with BagWriter(folder, kind) as bag:
        bag.imu("/imu", recording.imu[:12])
        for t_ns in recording.frame_t_ns[:2]:
            bag.fix("/fix", t_ns, (48.0, 11.0, 500.0), variances=(1, 1, 4))
            bag.twist("/wheels", t_ns, 2.0, 0.5)
        for name, x_m in ("cam", 0.1), ("depth", 0.2):
            bag.link("frame", name, layouts.moved(x_m))
            bag.frame = name
            bag.camera_info(f"/{name}/camera_info", K)
        data = bytes(12) + cv2.imencode(".png", png)[1].tobytes()
        bag.compressed("/depth/image/compressedDepth", t_ns, "32FC1; compressedDepth png", data)
        bag.frame = "cam"
        bag.image("/cam/image", t_ns, png.astype(np.uint8))
    return bag.path


def layout(write, folder):
    recording = layouts.plain_recording()
    return write(replace(recording, imu=recording.imu[:12]), folder)


def text(name, content, folder):
    (folder / name).write_bytes(with_checksums(content.encode()))
    return folder / name


def rows(header, row, footer=""):
    return header + "".join(row.format(i=i) + "\n" for i in range(4)) + footer


class Sample(NamedTuple):
    write: Callable  # into a folder; it returns the path to read
    pattern: str  # of the file that is damaged
    read: Callable  # it asserts that what it returns is sound


def with_aids(path):
    return read_recording(path, "gnss", "wheels", "depth")


FIX_FILES = {
    "receiver.nmea": rows(
        "",
        "$GNGGA,12000{i}.50,3351.408,S,15112.918,W,1,12,0.9,12.5,M,-22.3,M,,*00\n"
        "$GNRMC,12000{i}.50,A,3351.408,S,15112.918,W,0.1,,311225,,,A*00\n"
        "$GNGST,12000{i}.50,1.1,2.0,0.5,0.0,2.0,0.5,3.0*00\n$GNZDA,12000{i}.50,31,12,2025,,*00",
    ),
    "position.nmea": rows(
        "$GPZDA,115959,31,12,2025,,*00\n$GPGLL,3351.4,S,15112.9,W,115959,A,A*00\n",
        "$GNGNS,12000{i},3351.408,S,15112.918,W,RA,12,0.9,12.5,-22.3,,*00",
    ),
    "degrees.pos": rows(
        "%  GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)\n",
        "2025/12/31 12:00:0{i}.000 35.160875019 139.6138 70.27 1 7 0.5 0.4 0.9 0.2 -0.1 0.1 0 9",
    ),
    "baseline.pos": rows(
        "% ref pos : 35.1 139.6 70.2\n%  UTC e-baseline(m) n-baseline(m) u-baseline(m) Q ns\n",
        "2032 27337{i}.000 1.25 -2.5 0.{i} 2 7 0.5 0.4 0.9 0.2 -0.1 0.1 0 9",
    ),
    "track.gpx": rows(
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1"><trk><trkseg>\n',
        '<trkpt lat="45.7{i}" lon="14.35"><ele>542.3</ele><time>2010-08-05T14:23:5{i}+02:00</time>'
        "<hdop>1.5</hdop></trkpt>",
        "</trkseg></trk></gpx>\n",
    ),
    "logger.csv": rows(
        "date,time,latitude,longitude,altitude,accuracy,fix\n",
        "2024-05-13,14:00:0{i}.25,-16.8000{i},179.9999,31.5,4.5,3",
    ),
    "weeks.csv": rows("week,tow,lat,lon,hdop\n", "2032,27337{i}.5,48.1000{i},11.5,1.5"),
}
CAMERA_FILE = """image_width: 64
image_height: 48
camera_matrix: {rows: 3, cols: 3, data: [50, 0, 32.5, 0, 51, 23.5, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {data: [-0.2, 0.05, 0.001, 0, 0]}
rectification_matrix: {data: [1, 0, 0, 0, 1, 0, 0, 0, 1]}
projection_matrix: {data: [45, 0, 32, 0, 0, 45, 24, 0, 0, 0, 1, 0]}
"""
TRACK_FILES = "imu.csv tracks.csv groundtruth.csv gnss.csv wheels.csv camchain-imucam.yaml imu.yaml"
IMAGE_FILES = "cam0/data.csv cam1/data.csv depth0/data.csv cam0/data/* depth0/data/*"
LAYOUT_FILES = {
    layouts.write_dm_vio: "times.txt camera.txt",
    layouts.write_kitti: "calib_cam_to_cam.txt */oxts/timestamps.txt */oxts/data/*1.txt",
    layouts.write_stray_scanner: "odometry.csv imu.csv",
    layouts.write_sensor_logger: "Gravity.csv",
    layouts.write_spectacular: "data.jsonl calibration.json",
}
SAMPLES = {
    **{name: Sample(partial(aided, False), name, with_aids) for name in TRACK_FILES.split()},
    **{n: Sample(partial(aided, True), f"mav0/{n}", with_aids) for n in IMAGE_FILES.split()},
    **{
        f"{write.__name__.removeprefix('write_')}/{name}": Sample(
            partial(layout, write), name, read_recording
        )
        for write, names in LAYOUT_FILES.items()
        for name in names.split()
    },
    **{n: Sample(partial(text, n, content), n, read_fixes) for n, content in FIX_FILES.items()},
    "ost.yaml": Sample(partial(text, "ost.yaml", CAMERA_FILE), "ost.yaml", read_rig),
    "zip": Sample(zipped, "*.zip", read_recording),
    "bag": Sample(plain_bag, "*.bag", read_recording),
    "aided bag": Sample(partial(aided_bag, "ros1"), "*.bag", with_aids),
    "aided mcap": Sample(partial(aided_bag, "mcap"), "*/*.mcap", with_aids),
}
