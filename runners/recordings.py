"""Our columns of the benchmark tables, from folders of recordings, as Markdown.

usage: python runners/recordings.py [--map] FOLDER...

Each FOLDER is a recording, or holds some. They run on the default settings, but for `CASES`.
"""

import argparse
import logging
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation, Slerp

import vio_gtsam

INTERPOLATED = {"evaluation.pairing": "interpolate"}
TRUE_NOISE = {"imu.noise_scale": 1}
MONO = {"": {}, "one camera": {"dataset.cameras": [0]}}
CASES = {  # by the start of a recording's name
    "euroc_mh05": {f"from {s} s": {"dataset.start_s": s} for s in (0, 5, 10, 15)},
    "euroc_mh01": MONO,
    "kitti07": MONO,
    "sim_": {
        "from the truth": TRUE_NOISE | {"initialization.method": "groundtruth"},
        "cold": TRUE_NOISE,
    },
}
SIGNS_OF_A_RECORDING = "mav0", "tracks.csv", "frames.csv"


def cases(folders):
    for folder in folders:
        for path in (folder, *sorted(folder.iterdir())):
            if path.name == "v101_groundtruth.csv":
                yield "v101", "v101", {"dataset.groundtruth": path}
            if any((path / sign).exists() for sign in SIGNS_OF_A_RECORDING):
                known = (each for start, each in CASES.items() if path.name.startswith(start))
                for label, settings in next(known, {"": {}}).items():
                    yield f"{path.name} {label}".strip(), path, settings


def revisit_error_m(folder, trajectory, rig):
    """For a video without ground truth. The median distance between two ways to place a frame.

    A row of revisits.txt holds three frames' numbers, and one point's pixel in each. The first two
    frames triangulate the points, which then locate the third.
    """
    camera, table = rig.cameras[0], np.loadtxt(folder / "revisits.txt")
    frame_t_ns = np.loadtxt(folder / "frames.csv", np.int64, skiprows=1)
    T_world_cam = dict(
        zip(trajectory.t_ns, trajectory.T_world_body @ camera.T_body_cam, strict=True)
    )
    errors_m = []
    for numbers in np.unique(table[:, :3], axis=0):
        poses = [T_world_cam.get(t_ns) for t_ns in frame_t_ns[numbers.astype(int)]]
        if any(pose is None for pose in poses):
            continue
        uv_px = table[(table[:, :3] == numbers).all(1), 3:]
        rays = camera.model.unproject(uv_px.reshape(-1, 2)).reshape(-1, 3, 3)
        xy = (rays[..., :2] / rays[..., 2:]).transpose(1, 2, 0).copy()
        points = cv2.triangulatePoints(*np.linalg.inv(poses[:2])[:, :3], xy[0], xy[1])
        seen = cv2.convertPointsFromHomogeneous(points.T), xy[2].T.copy()
        _, turn, shift = cv2.solvePnP(*seen, np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP)
        centre_m = -Rotation.from_rotvec(turn.ravel()).inv().apply(shift.ravel())
        errors_m.append(np.linalg.norm(centre_m - poses[2][:3, 3]))
    return np.median(errors_m)


def world_errors(result):
    """Of orientation and position. The truth shares the first keyframe's position and yaw."""
    truth, first, causal = result.groundtruth, result.smoothed, result.trajectory
    known_s = (truth.t_ns - truth.t_ns[0]) / 1e9
    t_s = ((np.append(first.t_ns[0], causal.t_ns) - truth.t_ns[0]) / 1e9).clip(0, known_s[-1])
    true_R = Slerp(known_s, Rotation.from_matrix(truth.T_world_body[:, :3, :3]))(t_s)
    true_p = np.transpose([np.interp(t_s, known_s, x) for x in truth.T_world_body[:, :3, 3].T])
    T = np.concatenate([first.T_world_body[:1], causal.T_world_body])
    R, p = Rotation.from_matrix(T[:, :3, :3]), T[:, :3, 3]
    yaw = Rotation.from_quat((R[0] * true_R[0].inv()).as_quat() * [0, 0, 1, 1])
    return (yaw * true_R * R.inv()).as_rotvec()[1:], (yaw.apply(true_p - true_p[0]) + p[0] - p)[1:]


def nees(result):
    blocks = result.covariance[:, 3:, 3:], result.covariance[:, :3, :3]
    return [
        np.einsum("ni,nij,nj->n", error, np.linalg.inv(block), error).mean()
        for error, block in zip(world_errors(result), blocks, strict=True)
    ]


def errors_m(source, result):
    """Of the odometry, and then of the corrected and the refined trajectory."""
    if result.groundtruth is None:
        mapped = (result.map.corrected, result.map.refined) if result.map else ()
        paths = result.trajectory, *mapped
        return [revisit_error_m(source, each, result.calibration.rig) for each in paths]
    mapped = (result.metrics["mapping"][name] for name in ("corrected", "refined") if result.map)
    return [each["ate_rmse_m"] for each in (result.metrics, *mapped)]


def row(source, settings):
    result = vio_gtsam.run(source, settings)
    return [
        *(f"{error_m:.4f}" for error_m in errors_m(source, result)),
        "{:.1f} / {:.1f}".format(*nees(result)) if result.groundtruth else "",
        f"{result.metrics['first_pose_s']:.1f}",
        result.metrics["outcome"],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--map", action="store_true", help="Also close loops, and refine.")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    header = ["Recording", "Error (m)", *["Corrected", "Refined"] * arguments.map]
    header += ["NEES", "First pose (s)", "Outcome"]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for name, source, settings in cases(arguments.folders):
        cells = row(source, settings | INTERPOLATED | {"mapping.enabled": arguments.map})
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
