import cv2
import numpy as np
import pytest

from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._geometry import inverse
from vio_gtsam._simulation.rigs import CAMERAS
from vio_gtsam._simulation.simulator import Simulation


def rendered(**settings):
    sim = Simulation(SimulationSettings(images=True, **settings))
    return sim, [frame.images for frame in sim.recording.frames()]


def warped(sim, image, source, target):
    """Moves an image from one (frame, camera) to another by the true geometry."""
    model = sim.true_rig.cameras[0].model
    T_source, T_target = (
        sim.groundtruth.T_world_body[frame] @ sim.true_rig.cameras[camera].T_body_cam
        for frame, camera in (source, target)
    )
    uv = np.dstack(np.meshgrid(*map(np.arange, model.size_px))).astype(float)
    rays = model.unproject(uv.reshape(-1, 2)) @ T_target[:3, :3].T
    points = T_target[:3, 3] + sim.room.range_m(T_target[:3, 3], rays)[:, None] * rays
    T = inverse(T_source)
    there = model.project(points @ T[:3, :3].T + T[:3, 3]).reshape(uv.shape).astype(np.float32)
    return cv2.remap(image, there, None, cv2.INTER_CUBIC)


def shifts_px(image, other):
    corners = cv2.goodFeaturesToTrack(other[40:-40, 40:-40], 300, 0.05, 10) + 40
    found, _, _ = cv2.calcOpticalFlowPyrLK(other, image, corners, None, maxLevel=1)
    return (found - corners)[:, 0]


@pytest.mark.parametrize("camera", CAMERAS)
def test_two_views_agree_to_a_small_fraction_of_a_pixel(camera):
    sim, images = rendered(camera=camera, stereo=True, duration_s=0.2, camera_rate_hz=5)
    shifts = shifts_px(images[0][0], warped(sim, images[1][1], (1, 1), (0, 0)))
    assert np.median(np.linalg.norm(shifts, axis=1)) < 0.05
    assert np.abs(np.median(shifts, axis=0)).max() < 0.01


def test_the_fisheye_sees_190_degrees():
    left, right = CAMERAS["equidistant"].unproject(np.array([[-0.5, 319.5], [639.5, 319.5]]))
    assert 360 - np.degrees(np.arccos(left @ right)) == pytest.approx(190, abs=0.5)


def test_distant_floor_does_not_flicker():
    sim, images = rendered(path="constant_velocity", duration_s=30, camera_rate_hz=1)
    difference = images[0][0] - warped(sim, images[1][0], (1, 0), (0, 0)).astype(float)
    near_the_horizon = np.s_[200:290, 250:450]
    assert difference[near_the_horizon].std() < 0.4 * images[0][0][near_the_horizon].std()


def test_darkness_and_the_moving_object_show_only_when_and_where_asked():
    short = {"duration_s": 1, "camera_rate_hz": 2}
    plain = np.array(rendered(**short)[1])[:, 0]
    troubled = np.array(rendered(**short, dark_s=[(0.4, 0.6)], moving_object_s=[(0.9, 2)])[1])[:, 0]
    assert (troubled[0] == plain[0]).all()
    assert troubled[1].max() < 15
    assert (troubled[2, :, 251:] == plain[2, :, 251:]).all()
    assert (troubled[2, :, :251] != plain[2, :, :251]).mean() > 0.9
