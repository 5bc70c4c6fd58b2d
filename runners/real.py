"""The benchmark of real recordings: many starts, each camera alone and both, as Markdown.

usage: python runners/real.py FOLDER [NAME...] [--python-path CHECKOUT] [--tracks CACHE]

FOLDER holds the recordings that `STARTS_S` names. A row is one recording with one choice of
cameras, and its error is the geometric mean over its starts. To compare two releases, `--save` the
runs of one, and give that file to the other as `--beside`.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from recordings import INTERPOLATED, errors_m, nees, world_errors
from scipy.spatial.transform import Rotation, Slerp
from scipy.stats import gmean

import vio_gtsam

STARTS_S = {
    "v101": (0, 6, 10, 14, 18),
    "euroc_mh05_mono": range(21),
    "euroc_mh01_stereo": (0, 2, 4),
    "kitti07_tracks": (0, 15, 30, 45, 60, 75),
    "kitti00_stereo": (0, 1, 2),
    "realsense_room": (0, 2),
    "phone_house": (0, 1, 2),
}
PAIRS = "euroc_mh01_stereo", "kitti07_tracks", "kitti00_stereo"
TILTED = "kitti07_tracks", "kitti00_stereo"  # their truth is in the frame of its first pose
CAMERAS = {"both": [0, 1], "left": [0], "right": [1]}
LATER_STARTS_LAST_S = 40  # so that the starts of a long recording do not all end alike
GOOD_OUTCOMES = "completed", "recovered"
WRONG_SHARE, ACCURATE_SHARE = 0.05, 0.01  # of the path


def source_of(name, folder, cache):
    """The recording, or its tracks if there is a cache, and the settings that it needs."""
    if name == "v101":
        return name, {"dataset.groundtruth": folder / "v101_groundtruth.csv"}
    if not cache or (folder / name / "tracks.csv").exists():
        return folder / name, {}
    if not (cache / name / "tracks").exists():
        arguments = ["run", folder / name, "--out", cache / name, "--export-tracks"]
        subprocess.run(["vio-gtsam", *arguments], capture_output=True, check=False)
    return cache / name / "tracks", {}


def cases(folder, names, cache, every):
    for name, starts_s in STARTS_S.items():
        for label, cameras in CAMERAS.items() if name in PAIRS else [("", [0])]:
            row = f"{name} {label}".strip()
            if names and not any(wanted in row for wanted in names):
                continue
            source, settings = source_of(name, folder, cache)
            for start_s in starts_s[::every]:
                span = {"dataset.start_s": start_s, "dataset.cameras": cameras}
                if start_s and name == "kitti07_tracks":
                    span["dataset.duration_s"] = LATER_STARTS_LAST_S
                yield row, start_s, folder / name, source, settings | span | INTERPOLATED


def levelled(recording):
    """Its ground truth, turned so that the gravity which its IMU feels points along z."""
    truth, imu = recording.groundtruth, recording.imu
    t_s, T = (truth.t_ns - truth.t_ns[0]) / 1e9, truth.T_world_body
    imu_s = (imu.t_ns - truth.t_ns[0]) / 1e9 - recording.rig.time_offset_s
    grid_s = np.arange(max(imu_s[0], 0), min(imu_s[-1], t_s[-1]), 0.01)
    felt = np.transpose([np.interp(grid_s, imu_s, axis) for axis in imu.accel_m_s2.T])
    felt = Slerp(t_s, Rotation.from_matrix(T[:, :3, :3]))(grid_s).apply(felt)
    p_m = np.transpose([np.interp(grid_s, t_s, axis) for axis in T[:, :3, 3].T])
    half_gravity = np.polyfit(grid_s, felt.cumsum(0).cumsum(0) * 0.01**2 - p_m, 2)[0]
    turn = np.eye(4)
    turn[:3, :3] = Rotation.align_vectors([0, 0, 1], half_gravity)[0].as_matrix()
    return replace(truth, T_world_body=turn @ T)


def scored(recording, source, settings):
    """The figures of one run, or None if it gave no trajectory."""
    began_s = time.process_time()
    try:
        result = vio_gtsam.run(source, settings)
    except (vio_gtsam.EstimationError, vio_gtsam.InputError):
        return None
    metrics = result.metrics
    run = {
        "error_m": float(errors_m(recording, result)[0]),
        "first_pose_s": metrics["first_pose_s"],
        # A user has no ground truth, and is never told that a run diverged.
        "is_called_good": metrics.get("verdict", metrics["outcome"]) in (*GOOD_OUTCOMES, "diverged")
        and metrics["fit"]["fits"],
        "cpu_s": time.process_time() - began_s,
    }
    if result.groundtruth is None:
        return run
    if recording.name in TILTED:
        result = replace(result, groundtruth=levelled(vio_gtsam.load_recording(source)))
    error_m = world_errors(result)[1]
    variances = result.covariance[:, :3, :3].diagonal(axis1=1, axis2=2)
    return run | {
        "path_m": metrics["path_length_m"],
        "scale": metrics["sim3_scale"],
        "within": float((error_m**2 <= 9 * variances).all(1).mean()),
        "sigma_ratio": float(np.sqrt(np.median(variances.sum(1)) / (error_m**2).sum(1).mean())),
        "nees": nees(result),
    }


def is_misjudged(run):
    share = run["error_m"] / run["path_m"]
    return share > WRONG_SHARE if run["is_called_good"] else share < ACCURATE_SHARE


def ratio(runs, others):
    """Over the starts from which both gave a trajectory."""
    both = [start for start in runs if runs[start] and others.get(start)]
    return gmean([runs[start]["error_m"] / others[start]["error_m"] for start in both])


def cells(runs):
    done = [run for run in runs.values() if run]
    errors, truthful = [run["error_m"] for run in done], [run for run in done if "within" in run]
    texts = [f"{len(done)} of {len(runs)}"]
    texts += [f"{summary(errors):.3g}" if done else "" for summary in (gmean, np.median, max)]
    if not truthful:
        return [*texts, "", "", "", ""]
    return [
        *texts,
        f"{np.mean([run['within'] for run in truthful]):.0%}",
        f"{np.median([run['sigma_ratio'] for run in truthful]):.2f}",
        "{:.1f} / {:.1f}".format(*np.median([run["nees"] for run in truthful], axis=0)),
        str(sum(map(is_misjudged, truthful))),
    ]


def print_table(rows, beside):
    header = ["Recording", "Runs", "Error (m)", "Median", "Worst", "Within 3 sigma"]
    header += ["Sigma / error", "NEES", "Misjudged", *["Ratio"] * bool(beside)]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    ratios = {row: ratio(runs, beside[row]) for row, runs in rows.items() if row in beside}
    for row, runs in rows.items():
        last = [f"{ratios[row]:.2f}"] if row in ratios else []
        print(f"| {' | '.join([row, *cells(runs), *last])} |")
    done = [[run for run in runs.values() if run] for runs in rows.values()]
    mean_m = gmean([gmean([run["error_m"] for run in runs]) for runs in done if runs])
    cpu_s = sum(run["cpu_s"] for runs in done for run in runs)
    times = f", {gmean([*ratios.values()]):.3f} times the other's" if ratios else ""
    print(f"\nThe rows' geometric mean is {mean_m:.4f} m{times}. CPU time: {cpu_s:.0f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help="Only rows with these words.")
    parser.add_argument("--python-path", help="Run the release that is checked out here.")
    parser.add_argument("--tracks", type=Path, help="Track each recording once, into this folder.")
    parser.add_argument("--every", type=int, default=1, help="Take only every n-th start.")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--save", type=Path, help="Write each run's figures as JSON.")
    parser.add_argument("--beside", type=Path, help="Compare with the runs saved here.")
    given = parser.parse_args()
    if given.python_path and os.environ.get("PYTHONPATH") != given.python_path:
        environment = os.environ | {"PYTHONPATH": given.python_path}
        sys.exit(subprocess.run([sys.executable, *sys.argv], env=environment).returncode)
    logging.disable(logging.WARNING)
    changes = {key: yaml.safe_load(value) for key, value in (s.split("=", 1) for s in given.set)}
    rows = {}
    for row, start_s, *inputs, settings in cases(
        given.folder, given.names, given.tracks, given.every
    ):
        rows.setdefault(row, {})[str(start_s)] = scored(*inputs, settings | changes)
    if given.save:
        given.save.write_text(json.dumps(rows, indent=1))
    print_table(rows, json.loads(given.beside.read_text()) if given.beside else {})


if __name__ == "__main__":
    main()
