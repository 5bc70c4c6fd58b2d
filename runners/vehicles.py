"""Fixes and wheels on simulated drives, as Markdown tables.

usage: python runners/vehicles.py [consistency|distance ...]
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pymap3d
from benchmark import table

import vio_gtsam

SEEDS = range(20)
LONG_DRIVE_S, PARTS = 8800, 4
EXACT = {"sigma_m": 1e-4, "antenna_m": (0, 0, 0), "delay_s": 0}


def drive(settings):
    return vio_gtsam.load_config("sim", settings, ["drive"])


def columns(fixes):
    """Stamps (n,), and latitudes, longitudes and heights (3, n)."""
    places = [(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes]
    return np.array([fix.t_ns for fix in fixes]), np.transpose(places)


def true_path(config):
    """As a receiver without errors would give it."""
    return columns(vio_gtsam.load_recording(config, {"simulation.gnss": EXACT}).gnss)


def earth_errors(truth, t_ns, geodetic, covariance_enu):
    """Each pose's error (n, 3) in east, north and up, and its NEES (n,)."""
    inside = (t_ns > truth[0][0]) & (t_ns < truth[0][-1])
    true_geodetic = (np.interp(t_ns, truth[0], column) for column in truth[1])
    errors_m = np.column_stack(pymap3d.geodetic2enu(*geodetic, *true_geodetic))
    weighted = np.linalg.solve(covariance_enu, errors_m[..., None])[..., 0]
    return errors_m[inside], (errors_m * weighted).sum(1)[inside]


def level_rms_m(errors_m):
    return np.sqrt((errors_m[:, :2] ** 2).sum(1).mean())


def consistency():
    rows = []
    for seed in SEEDS:
        config = drive({"simulation.seed": seed, "simulation.tracks": 60})
        truth, earth = true_path(config), vio_gtsam.run(config).earth
        geodetic = earth.latitude_deg, earth.longitude_deg, earth.altitude_m
        errors_m, nees = earth_errors(truth, earth.t_ns, geodetic, earth.covariance_enu)
        alone_m = earth_errors(truth, *columns(vio_gtsam.load_recording(config).gnss), np.eye(3))[0]
        rows.append((level_rms_m(errors_m), level_rms_m(alone_m), nees.mean()))
    header = ["Drives", "Level error (m)", "The fixes alone (m)", "Mean NEES (ideal 3)"]
    table(header, [[len(SEEDS), *(f"{mean:.2f}" for mean in np.mean(rows, 0))]])


def distance():
    """Streams the drive, so that nothing but the estimator could grow."""
    settings = {"duration_s": LONG_DRIVE_S, "tracks": 40, "camera_rate_hz": 4, "imu_rate_hz": 50}
    config = drive({"simulation": settings})
    truth, recording = true_path(config), vio_gtsam.load_recording(config)
    stream, frames = vio_gtsam.Stream(recording.rig, config), recording.frames()
    readings = iter(sorted([*recording.gnss, *recording.wheels], key=lambda each: each.t_ns))
    steps_m = np.diff(recording.groundtruth.T_world_body[:, :3, 3], axis=0)
    km, imu = np.linalg.norm(steps_m, axis=1).cumsum() / 1e3, recording.imu

    def rows():
        sent, count = 0, len(km) // PARTS
        for part in range(1, PARTS + 1):
            poses, doubted, began_s = np.full((count, 13), np.nan), 0, time.process_time()
            for row, frame in zip(poses, frames, strict=False):
                for reading in readings:
                    stream.add(reading)
                    if reading.t_ns > frame.t_ns:
                        break
                stream.add(imu[sent : (sent := imu.first_at_or_after(frame.t_ns + 10**8))])
                for estimate in stream.add(frame):
                    doubted += bool(estimate.doubt)
                    if at := estimate.earth:
                        row[:4] = estimate.t_ns, at.latitude_deg, at.longitude_deg, at.altitude_m
                        row[4:] = at.covariance_enu.ravel()
            frame_ms = 1e3 * (time.process_time() - began_s) / count
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            poses = poses[np.isfinite(poses[:, 0])][::10]
            t_ns, covariance = poses[:, 0].astype(np.int64), poses[:, 4:].reshape(-1, 3, 3)
            errors_m, nees = earth_errors(truth, t_ns, poses[:, 1:4].T, covariance)
            figures = level_rms_m(errors_m), nees.mean(), frame_ms
            resident_mb = pages * resource.getpagesize() // 2**20
            yield (
                f"{km[part * count - 1]:.0f}",
                *(f"{x:.2f}" for x in figures),
                doubted,
                resident_mb,
            )

    header = [
        "Up to km",
        "Level error (m)",
        "NEES",
        "Frame (ms)",
        "Frames in doubt",
        "Resident (MB)",
    ]
    table(header, rows())


SECTIONS = {section.__name__: section for section in (consistency, distance)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
