"""The dense cloud, from depth images."""

from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from laps import SMALL_CAMERA, lap_config, pose_at

import vio_gtsam
from vio_gtsam._datasets import video_file
from vio_gtsam._datasets.colours import ColouredImages, rgb_of
from vio_gtsam._datasets.image_files import ImageList
from vio_gtsam._datasets.images import image_frames
from vio_gtsam._datasets.ros import messages
from vio_gtsam._estimator.graph.measurements import Frame, ImuSteps
from vio_gtsam._geometry import UP, exp_so3, inverse, moved, transform
from vio_gtsam._mapping.cloud import fused
from vio_gtsam._mapping.depth_views import DepthViews
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import Camera, DepthImage, ImageFrame, ImuNoise, Rig, State

RIG = Rig((Camera(SMALL_CAMERA, np.eye(4)),), ImuNoise(1e-4, 1e-3, 1e-5, 1e-3))
WALL_M, SIGMA_AT_1_M = 2.5, 0.005
OWN_SENSOR = {
    "model": RadialTangential((160, 120), 130.0, 130.0, 80.0, 60.0),
    "T_cam_depth": transform(exp_so3(np.array([0.02, 0.05, 0.0])), np.array([0.1, 0.0, 0.05])),
}


def rays_of(model):
    grid = np.stack(np.meshgrid(*map(np.arange, model.size_px)), axis=-1)
    return model.unproject(grid.reshape(-1, 2).astype(float)).reshape(*grid.shape[:2], 3)


def wall_views(count, sensor=(), passer_by=()):
    """A rig sways before a wall at z = WALL_M, which is red for x > 0 and blue elsewhere."""
    views, states, rng = DepthViews(RIG, SIGMA_AT_1_M, 0.05), {}, np.random.default_rng(0)
    sensor, still = dict(sensor), np.zeros((1, 3))
    rays, depth_rays = rays_of(SMALL_CAMERA), rays_of(sensor.get("model", SMALL_CAMERA))
    for node in range(count):
        t_ns, T = node * 200_000_000, transform(np.eye(3), np.array([0.3 * np.sin(node), 0, 0]))
        image = np.uint8(255) * (T[0, 3] + WALL_M * rays[..., 0] / rays[..., 2] > 0)
        T_depth = T @ sensor.get("T_cam_depth", np.eye(4))
        depth_m = (WALL_M - T_depth[2, 3]) / (depth_rays @ T_depth[2, :3]) * depth_rays[..., 2]
        depth_m += SIGMA_AT_1_M * depth_m**2 * rng.normal(size=depth_m.shape)
        depth_m[40:80, 40:80] = 1.0 if node in passer_by else 0.0
        rgb = np.dstack([image, 0 * image, 255 - image])
        seen = ImageFrame(t_ns, ColouredImages.of([image], [rgb.copy]))
        views.add(seen, [DepthImage(t_ns, depth_m.astype(np.float32), **sensor)])
        frame = Frame(t_ns, t_ns, ImuSteps(np.ones(1), still, still, None, None), ())
        states[node] = State(t_ns, T, *still[[0, 0, 0]])
        views.tie(MapKeyframe(node, 0, (frame,), states[node]), RIG, T)
    return views, states


@pytest.mark.parametrize("sensor", [{}, OWN_SENSOR], ids=["aligned", "its own camera"])
def test_the_cloud_lies_on_the_wall_in_its_colours_without_what_passed_by(sensor):
    views, states = wall_views(10, sensor, passer_by=(3,))
    T_map_first = transform(exp_so3(UP), np.array([5e5, -5e6, 10.0]))  # as a refinement moves them
    states = {n: replace(x, T_world_body=T_map_first @ x.T_world_body) for n, x in states.items()}
    cloud = fused(views, states, RIG, lambda *_: None)
    x_m, _, z_m = moved(inverse(T_map_first), cloud.p_map_m).T
    assert len(x_m) > 2500
    assert np.abs(z_m - WALL_M).max() < 0.05
    seen = (cloud.rgb != 128).any(1)  # a sensor of its own sees a little more than the camera
    assert seen.mean() > 0.9
    assert (cloud.rgb[seen & (x_m > 0.1)] == [255, 0, 0]).all()
    assert (cloud.rgb[seen & (x_m < -0.1)] == [0, 0, 255]).all()
    assert len(np.unique(np.floor(cloud.p_map_m / 0.05), axis=0)) == len(x_m)


def test_looking_longer_at_the_same_wall_keeps_no_more():
    short, long = (len(wall_views(count)[0].kept) for count in (25, 75))
    assert 4 <= short == long


def test_a_run_writes_and_shows_its_cloud(tmp_path):
    changes = {"depth.enabled": True, "simulation.duration_s": 3, "report.enabled": True}
    config = lap_config(tmp_path / "rig", changes | {"mapping.voxel_m": 0.1})
    result = vio_gtsam.run(config, out=tmp_path / "run")
    header, rows = (tmp_path / "run/cloud.ply").read_bytes().split(b"end_header\n")
    p_map_m = np.frombuffer(rows, [("p", "<f8", 3), ("rgb", "u1", 3)])["p"]
    assert f"element vertex {result.metrics['mapping']['cloud']['points']}\n".encode() in header
    assert (p_map_m == result.map.cloud.p_map_m).all()
    assert "The dense cloud from above" in (tmp_path / "run/report.html").read_text()

    exact = {"simulation.depth": {"sigma_at_1_m": 0, "range_m": 60}}
    *_, last = vio_gtsam.load_recording(config, exact).depth_images()
    T_map_cam = pose_at(result.map.refined, last.t_ns) @ result.map.rig.cameras[0].T_body_cam
    p_cam_m = moved(inverse(T_map_cam), p_map_m)
    uv_px = SMALL_CAMERA.project(p_cam_m).round()
    seen = ((uv_px >= 0) & (uv_px < SMALL_CAMERA.size_px)).all(1)
    off_m = last.depth_m[tuple(uv_px[seen].astype(int).T[::-1])] - p_cam_m[seen, 2]
    assert np.count_nonzero(np.abs(off_m) < 0.1) > max(200, 0.95 * seen.sum())


def test_files_videos_and_messages_give_their_colours(tmp_path):
    bgr = [np.full((48, 64, 3), (20, 90, 40 * index), np.uint8) for index in range(6)]
    video = cv2.VideoWriter(str(tmp_path / "v.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 10, (64, 48))
    for index, image in enumerate(bgr):
        video.write(image)
        cv2.imwrite(str(tmp_path / f"{index}.png"), image)
    video.release()
    t_ns, sizes_px = np.arange(6), [(64, 48)]
    files = ImageList(tmp_path, t_ns, np.array([f"{index}.png" for index in t_ns]))
    of_files = image_frames(((t, [image]) for t, image in files.pending(1, 5)), sizes_px)
    of_video = video_file._frames([video_file.Video(tmp_path / "v.avi")], t_ns, sizes_px, 1, 5)
    for frame in [*of_files][1::2] + [*of_video][1::2]:
        assert rgb_of(frame.images, 0) == pytest.approx(bgr[frame.t_ns][..., ::-1] * 1.0, abs=6)

    rgb = bgr[5][..., ::-1]
    for encoding, values in {"bgr8": bgr[5], "rgb8": rgb, "rgba8": rgb[..., [0, 1, 2, 2]]}.items():
        size = {"height": 48, "width": 64, "step": values[0].size, "is_bigendian": False}
        message = SimpleNamespace(encoding=encoding, data=values.tobytes(), **size)
        assert (messages.colours(message) == rgb).all()
    packed = SimpleNamespace(format="png", data=cv2.imencode(".png", bgr[5])[1].tobytes())
    assert (messages.colours(packed) == rgb).all()
