"""Accuracy, time and memory on simulated flights, as Markdown tables.

usage: python runners/benchmark.py [rigs|families|presets|tracks|window|duration|walk|stream ...]

A run whose peak memory is given has a process of its own. Use an idle machine.
"""

import heapq
import multiprocessing
import resource
import sys
import time
from array import array
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np

import vio_gtsam

TRUE_NOISE = {"imu.noise_scale": 1}
WALK = TRUE_NOISE | {"simulation.path": "walk", "simulation.camera_rate_hz": 10}
STAGES = ("preintegration", "prediction", "triangulation", "linearisation", "smoother")
SEEDS = range(8)
WALK_S, WALK_PARTS, STREAM_PARTS = 1800, 3, 6
RIG_S = 30
FILMED, DRIVE = {"simulation.images": True}, {"simulation.path": "drive"}
AIDED = {"gnss.enabled": True, "wheels.enabled": True}
RIGS = {
    "One camera": FILMED,
    "A stereo pair": FILMED | {"simulation.stereo": True},
    "Three cameras": FILMED | {"simulation.cameras": 3},
    "Six cameras": FILMED | {"simulation.cameras": 6},
    "One camera with depth": FILMED | {"depth.enabled": True},
    "A car with one camera": FILMED | DRIVE,
    "The same with GNSS and wheels": FILMED | DRIVE | AIDED,
    "That car from tracks": DRIVE,
    "From tracks, with GNSS and wheels": DRIVE | AIDED,
}


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def load_kernels():
    vio_gtsam.run("sim", {"simulation.duration_s": 4})


def simulated_metrics(settings):
    load_kernels()
    return vio_gtsam.run("sim", settings).metrics


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def frame_ms(metrics):
    return 1e3 * metrics["timings"]["frame"]["total_s"] / metrics["frames"]["total"]


def spread(timing):
    return f"{timing['median_ms']:.2f} / {timing['p99_ms']:.2f}"


def growth(title, key, values, base=TRUE_NOISE, factor=1):
    def row(value):
        metrics = in_own_process(simulated_metrics, base | {key: value * factor})
        timings = metrics["timings"]
        figures = f"{frame_ms(metrics):.2f}", spread(timings["keyframe"])
        return value, f"{metrics['ate_rmse_m']:.4f}", *figures, f"{timings['peak_memory_mb']:.0f}"

    header = [title, "ATE (m)", "Mean frame (ms)", "Keyframe, median / 99% (ms)", "Peak (MB)"]
    table(header, map(row, values))


def frame_times(settings):
    """The CPU and wall seconds of each frame and the readings before it, without the rendering."""
    config = vio_gtsam.load_config("sim", settings | {"simulation.duration_s": RIG_S})
    recording = vio_gtsam.load_recording(config)
    sources = recording.gnss, recording.wheels, (recording.depth_images or tuple)()
    stream, spent_s = vio_gtsam.Stream(recording.rig, config), np.zeros(2)
    stream.add(recording.imu)
    for measurement in heapq.merge(*sources, recording.frames(), key=lambda each: each.t_ns):
        began_s = time.process_time(), time.perf_counter()
        estimates = stream.add(measurement)
        spent_s += np.subtract((time.process_time(), time.perf_counter()), began_s)
        if estimates:
            yield spent_s
            spent_s = np.zeros(2)


def rigs():
    """The rigs take turns, second by second, so that a machine's changing speed hits all alike."""
    for settings in RIGS.values():  # loads the kernels
        [*islice(frame_times(settings), 80)]
    runs = {name: frame_times(settings) for name, settings in RIGS.items()}
    seconds = {name: [] for name in RIGS}
    for _ in range(RIG_S + 1):
        for name, run in runs.items():
            seconds[name] += islice(run, 20)

    def row(name):
        cpu_s, wall_s = np.transpose(seconds[name])
        spread_ms = "{:.1f} / {:.0f}".format(*1e3 * np.percentile(wall_s, [50, 99]))
        return name, f"{1e3 * cpu_s.mean():.2f}", spread_ms, f"{RIG_S / wall_s.sum():.1f}"

    header = ["Rig", "Mean CPU time (ms)", "Frame, median / 99% (ms)", "Times real time"]
    table(header, map(row, RIGS))


def families():
    names = "vins_batched", "vins", "gtsam_inverse_depth"
    runs = [in_own_process(simulated_metrics, TRUE_NOISE | {"factors.visual": n}) for n in names]
    timings = [metrics["timings"] for metrics in runs]
    rows = [
        ["ATE (m)", *(f"{metrics['ate_rmse_m']:.4f}" for metrics in runs)],
        ["Mean frame (ms)", *(f"{frame_ms(metrics):.2f}" for metrics in runs)],
        *(
            [f"{kind.title()} (ms)", *(spread(t[kind]) for t in timings)]
            for kind in ("frame", "keyframe")
        ),
        *([f"{stage} (ms)", *(spread(t["stages"][stage]) for t in timings)] for stage in STAGES),
        ["Peak (MB)", *(f"{t['peak_memory_mb']:.0f}" for t in timings)],
    ]
    table(["Median / 99%", *(f"`{name}`" for name in names)], rows)


def preset_figures(preset, path):
    settings = TRUE_NOISE | {"simulation.path": path, "simulation.duration_s": 60}
    config = vio_gtsam.load_config("sim", settings, [preset] if preset else [])
    load_kernels()
    runs = [vio_gtsam.run(config, {"simulation.seed": seed}).metrics for seed in SEEDS]
    ate_m = np.exp(np.mean([np.log(metrics["ate_rmse_m"]) for metrics in runs]))
    return f"{ate_m:.4f}", f"{np.mean([frame_ms(metrics) for metrics in runs]):.2f}"


def presets():
    cases = ((path, preset) for path in ("room", "walk") for preset in (None, "fast"))
    rows = ([path, p or "default", *in_own_process(preset_figures, p, path)] for path, p in cases)
    table(["Path", "Settings", f"ATE, {len(SEEDS)} seeds (m)", "Mean frame (ms)"], rows)


def walk_figures(mode):
    """Streams the walk, so that nothing but the estimator could grow."""
    config = vio_gtsam.load_config(
        "sim", WALK | {"simulation.duration_s": WALK_S, "gauge.mode": mode}
    )
    recording = vio_gtsam.load_recording(config)
    odometry, imu = vio_gtsam.Odometry(recording.rig, config), recording.imu
    odometry.add_imu(imu.t_ns, imu.gyro_rad_s, imu.accel_m_s2)
    seconds, peak_mb, untracked = np.zeros(WALK_PARTS), np.zeros(WALK_PARTS), 0
    count = len(recording.frame_t_ns)
    for index, frame in enumerate(recording.frames()):
        part, began_s = index * WALK_PARTS // count, time.process_time()
        (estimate,) = odometry.add_tracks(frame.t_ns, frame.track_id, frame.uv_px)
        seconds[part] += time.process_time() - began_s
        peak_mb[part] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        untracked += estimate.status in ("degraded", "lost")
    steps_m = np.diff(recording.groundtruth.T_world_body[:, :3, 3], axis=0)
    return (
        f"{np.linalg.norm(steps_m, axis=1).sum():.0f}",
        untracked,
        ", ".join(f"{1e3 * s * WALK_PARTS / count:.2f}" for s in seconds),
        ", ".join(f"{mb:.0f}" for mb in peak_mb),
    )


def walk():
    header = ["Gauge", "Path (m)", "Frames degraded or lost", "Mean frame (ms)", "Peak (MB)"]
    modes = "fixed", "prior", "free"
    table(header, ([f"`{mode}`", *in_own_process(walk_figures, mode)] for mode in modes))


def stream_figures():
    """Sample by sample, as a driver delivers them, with a pose and covariance asked for each."""
    config = vio_gtsam.load_config("sim", WALK | {"simulation.duration_s": WALK_S})
    recording = vio_gtsam.load_recording(config)
    load_kernels()
    odometry, imu = vio_gtsam.Odometry(recording.rig, config, checks=True), recording.imu
    rows, sent, frames = [], 0, recording.frames()
    for part in range(STREAM_PARTS):
        frame_s, sample_s, untracked = array("d"), array("d"), 0
        for frame in islice(frames, len(recording.frame_t_ns) // STREAM_PARTS):
            while sent < len(imu) and imu.t_ns[sent] < frame.t_ns + 25_000_000:
                odometry.add_imu(imu.t_ns[sent], imu.gyro_rad_s[sent], imu.accel_m_s2[sent])
                began_s = time.thread_time()
                odometry.propagate_with_covariance(imu.t_ns[sent])
                sample_s.append(time.thread_time() - began_s)
                sent += 1
            began_s = time.thread_time()
            estimates = odometry.add_tracks(frame.t_ns, frame.track_id, frame.uv_px)
            frame_s.append(time.thread_time() - began_s)
            untracked += sum(estimate.status in ("degraded", "lost") for estimate in estimates)
        times = (
            f"{1e3 * np.mean(s):.2f} / {1e3 * np.percentile(s, 99):.2f}"
            for s in (frame_s, sample_s)
        )
        resident_mb = (
            int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
        )
        rows.append(
            [(part + 1) * WALK_S // STREAM_PARTS // 60, untracked, *times, f"{resident_mb:.1f}"]
        )
    return rows


def stream():
    times = "Frame, mean / 99% (ms)", "`propagate`, mean / 99% (ms)"
    header = ["Up to minute", "Frames degraded or lost", *times, "Resident (MB)"]
    table(header, in_own_process(stream_figures))


SECTIONS = {
    "rigs": rigs,
    "families": families,
    "presets": presets,
    "tracks": lambda: growth("Tracks", "simulation.tracks", (50, 150, 400, 1000)),
    "window": lambda: growth("Window", "smoother.window", (5, 10, 20, 40)),
    "duration": lambda: growth("Minutes", "simulation.duration_s", (1, 6, 20, 60), WALK, 60),
    "walk": walk,
    "stream": stream,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
