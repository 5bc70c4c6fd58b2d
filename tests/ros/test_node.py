"""The real node on real rclpy, in a network namespace that has only the loopback device."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import vio_gtsam
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._simulation.simulator import Simulation
from vio_gtsam.cameras import RadialTangential

T_BODY_BASE = transform(exp_so3(np.array([0.3, -1.0, 2.0])), np.array([0.4, -0.2, 0.3]))
FLIGHT = {"duration_s": 4.5, "camera_rate_hz": 10, "stereo": True, "images": True}
ISOLATED = [
    "unshare",
    "--net",
    "--map-root-user",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "sh",
]


def printed_by(script, folder):
    if not find_spec("rclpy"):
        pytest.skip("ROS 2 is not installed")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("there is no network namespace to keep ROS in")
    done = subprocess.run(
        [*ISOLATED, sys.executable, Path(__file__).with_name(script), folder],
        env=os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_HOME": str(folder)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ros")
    rig = vio_gtsam.load_recording(vio_gtsam.load_config("sim", {"simulation": FLIGHT})).rig
    lens = RadialTangential((320, 240), 200, 200, 160, 120)
    cameras = tuple(replace(camera, model=lens) for camera in rig.cameras)
    write_kalibr(replace(rig, cameras=cameras), folder / "rig")
    flight = {"dataset": {"path": "sim", "calibration": "rig"}, "simulation": FLIGHT}
    (folder / "flight.yaml").write_text(yaml.safe_dump(flight))
    recording = vio_gtsam.load_recording(vio_gtsam.load_config(folder / "flight.yaml"))
    settings = {
        "dataset": {"calibration": "rig", "topics": {"cameras": ["/cam", "/right"]}},
        "output": {"T_body_base": T_BODY_BASE.tolist()},
        "report": {"enabled": False},
    }
    (folder / "node.yaml").write_text(yaml.safe_dump(settings))
    return printed_by("player.py", folder) | {"out": folder / "out", "recording": recording}


def test_the_node_puts_a_car_without_a_camera_on_the_earth(tmp_path):
    drive = {"path": "drive", "duration_s": 9, "imu_rate_hz": 100}
    on = {"enabled": True}
    settings = {"dataset": {"path": "sim"}, "simulation": drive, "gnss": on, "wheels": on}
    (tmp_path / "drive.yaml").write_text(yaml.safe_dump(settings))
    simulation = Simulation(vio_gtsam.load_config(tmp_path / "drive.yaml").simulation)
    write_kalibr(replace(simulation.true_rig, cameras=()), tmp_path)
    fixes = np.array(printed_by("vehicle.py", tmp_path))
    true = simulation.on_earth(fixes[:, 0])
    assert len(fixes) > 10 and fixes[:, 1:] == pytest.approx(true.geodetic[:, :2], abs=5e-5)
    readings = json.loads((tmp_path / "out/metrics.json").read_text())["readings"]
    assert readings["gnss"]["used"] > 10 and readings["wheels"]["used"] > 100


def test_the_node_follows_a_rig(played):
    """One test, since the flight is played once for each process that runs any."""
    check_odometry(played)
    check_what_it_says(played)
    check_the_folder(played)


def check_odometry(played):
    truth, imu = played["recording"].groundtruth, played["recording"].imu
    assert played["frames"] == ["o", "base_link", "map"]
    rows, fast = np.array(played["odometry"]), np.array(played["odometry_imu"])
    assert len(rows) > 8 and len(fast) > 5 * len(rows)
    assert {row[0] for row in played["odometry_imu"]} <= set(imu.t_ns.tolist())
    frames = truth.t_ns.searchsorted([row[0] for row in played["odometry"]])
    true = truth.T_world_body[frames] @ T_BODY_BASE
    T = transform(Rotation.from_quat(rows[:, 4:8]).as_matrix(), rows[:, 1:4])
    assert np.linalg.solve(T[0], T) == pytest.approx(np.linalg.solve(true[0], true), abs=0.05)
    assert T[:, 2, :3] == pytest.approx(true[:, 2, :3], abs=0.03)  # z is up

    around = [truth.T_world_body[frames + step] @ T_BODY_BASE for step in (-1, 1)]
    v_world = (around[1] - around[0])[:, :3, 3] / 0.2
    assert rows[:, 8:11] == pytest.approx(
        np.einsum("nji,nj->ni", true[:, :3, :3], v_world), abs=0.1
    )
    turns = Rotation.from_matrix(np.linalg.solve(*around)[:, :3, :3]).as_rotvec()
    assert rows[:, 11:14] == pytest.approx(turns / 0.2, abs=0.05)
    for covariance in *rows[-1, 14:].reshape(2, 6, 6), *fast[-1, 14:].reshape(2, 6, 6):
        assert (covariance == covariance.T).all() and np.linalg.eigvalsh(covariance)[0] > 0
    between = np.transpose([np.interp(rows[2:-1, 0], fast[:, 0], axis) for axis in fast.T[1:4]])
    assert between == pytest.approx(rows[2:-1, 1:4], abs=0.05)
    assert played["path_poses"] > 0 and len(played["landmarks"]) > 20
    assert played["answered_while_solving"] > 40


def check_what_it_says(played):
    waiting = next(text for text in played["messages"] if "Published: /accel" in text)
    assert "/left" in waiting.partition("Published")[0] and "/gyro (Imu)" in waiting
    assert int(played["values"]["frames_skipped"]) >= 3
    assert played["values"]["imu_samples_dropped"] == "0"


def check_the_folder(played):
    out = played["out"]
    metrics = json.loads((out / "metrics.json").read_text())
    assert played["status"] == 0
    assert (metrics["outcome"], metrics["events"][-2]["kind"]) == ("lost", "reset")
    assert any("skipped" in warning for warning in metrics["warnings"])
    assert not [event for event in metrics["events"] if event["kind"] == "imu_gap"]
    written = np.loadtxt(out / "trajectory.tum")[:-1]
    assert written[-1, 1:4] == pytest.approx(played["odometry"][-1][1:4], abs=1e-8)
    for name in "trajectory_corrected.tum", "landmarks.ply", "calibration/imu.yaml":
        assert (out / name).stat().st_size


def test_without_ros_the_command_says_what_to_do():
    script = "import sys; sys.modules['rclpy'] = None; from vio_gtsam._cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "ros"], capture_output=True, text=True)
    assert done.returncode == 2 and "setup.bash" in done.stderr
