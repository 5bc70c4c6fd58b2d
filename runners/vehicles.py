"""Fixes and wheels on simulated drives, as Markdown tables.

usage: python runners/vehicles.py [consistency|distance|cost ...]
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pymap3d
from benchmark import table

import vio_gtsam
from vio_gtsam._simulation.simulator import Simulation

SEEDS = range(20)
LONG_DRIVE_S, PARTS = 8800, 4
UNAIDED = {"gnss.enabled": False, "wheels.enabled": False}


def drive(settings):
    config = vio_gtsam.load_config("sim", settings, ["drive"])
    return Simulation(config.simulation, gnss=True, wheels=True), config


def earth_errors(simulation, t_ns, geodetic, covariance_enu):
    """Each pose's error (n, 3) in east, north and up, and its NEES (n,)."""
    errors_m = np.column_stack(
        pymap3d.geodetic2enu(*geodetic, *simulation.on_earth(t_ns).geodetic.T)
    )
    weighted = np.linalg.solve(covariance_enu, errors_m[..., None])[..., 0]
    return errors_m, (errors_m * weighted).sum(1)


def level_rms_m(errors_m):
    return np.sqrt((errors_m[:, :2] ** 2).sum(1).mean())


def consistency():
    rows = []
    for seed in SEEDS:
        simulation, config = drive({"simulation.seed": seed, "simulation.tracks": 60})
        earth, fixes = vio_gtsam.run(config).earth, simulation.recording.gnss
        geodetic = earth.latitude_deg, earth.longitude_deg, earth.altitude_m
        errors_m, nees = earth_errors(simulation, earth.t_ns, geodetic, earth.covariance_enu)
        fixed = np.array([(f.latitude_deg, f.longitude_deg, f.altitude_m) for f in fixes]).T
        alone_m = earth_errors(simulation, np.array([f.t_ns for f in fixes]), fixed, np.eye(3))[0]
        rows.append((level_rms_m(errors_m), level_rms_m(alone_m), nees.mean()))
    header = ["Drives", "Level error (m)", "The fixes alone (m)", "Mean NEES (ideal 3)"]
    table(header, [[len(SEEDS), *(f"{mean:.2f}" for mean in np.mean(rows, 0))]])


def distance():
    """Streams the drive, so that nothing but the estimator could grow."""
    settings = {"duration_s": LONG_DRIVE_S, "tracks": 40, "camera_rate_hz": 4, "imu_rate_hz": 50}
    simulation, config = drive({"simulation": settings})
    recording = simulation.recording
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
            errors_m, nees = earth_errors(simulation, t_ns, poses[:, 1:4].T, covariance)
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


def cost():
    """The least of several runs in turn, which is the one that the machine disturbed least."""
    seconds = {"without": [], "with": []}
    for _ in range(3):
        for name, settings in ("without", UNAIDED), ("with", {}):
            metrics = vio_gtsam.run(drive(settings)[1]).metrics
            seconds[name].append(metrics["timings"]["frame"]["total_s"])
    without_s, with_s = map(min, seconds.values())
    row = [f"{without_s:.2f}", f"{with_s:.2f}", f"{with_s / without_s - 1:+.0%}"]
    table(["One camera (s)", "With fixes and wheels (s)", "Change"], [row])


SECTIONS = {section.__name__: section for section in (consistency, distance, cost)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
