from dataclasses import replace

import cv2
import numpy as np
import pytest
from frontend.dome import FRAME_NS, PINHOLE, Flight, depth_of, on_dome, rig_of

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.tracker import Tracker
from vio_gtsam._geometry import exp_so3, inverse, moved, transform
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import DepthImage

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def flight():
    return Flight([0.8] * 2, velocity=(0.4, 0.1, 0))


def last_frame(flight, depth_m, **fields):
    image = replace(DepthImage(2 * FRAME_NS, depth_m), **fields)
    return flight.track(depth=lambda k: [image] * (k == 2))[-1]


def errors(flight, frame):
    """Relative to the true depths."""
    T = flight.poses[-1][0]
    return frame.depth_m / moved(inverse(T), on_dome(T, PINHOLE.unproject(frame.uv_px)))[:, 2] - 1


def true_m(flight):
    return depth_of(PINHOLE, flight.poses[-1][0])


@pytest.mark.parametrize("size_px", [(480, 320), (120, 80)])
def test_an_aligned_image_of_any_size_gives_depths(flight, size_px):
    depth_m = cv2.resize(true_m(flight), size_px, interpolation=cv2.INTER_AREA)
    error = errors(flight, last_frame(flight, depth_m))
    assert np.isfinite(error).mean() > 0.9
    assert np.nanmax(np.abs(error)) < 0.002


def test_noise_is_averaged(flight):
    noise = 0.005 * np.random.default_rng(0).standard_normal((320, 480), np.float32)
    error = errors(flight, last_frame(flight, 1 / (1 / true_m(flight) + noise)))
    assert np.isfinite(error).mean() > 0.8
    assert np.nanstd(error) < 0.005


def test_a_sensor_with_its_own_lens_and_pose_gives_the_cameras_depths(flight):
    model = RadialTangential((320, 240), 160, 160, 161, 118)
    T = transform(exp_so3(np.array([0.05, -0.1, 0.02])), np.array([0.15, 0.02, -0.05]))
    depth_m = depth_of(model, flight.poses[-1][0] @ T)
    error = errors(flight, last_frame(flight, depth_m, model=model, T_cam_depth=T))
    assert np.isfinite(error).mean() > 0.8
    assert np.nanmax(np.abs(error)) < 0.003


def test_an_image_of_another_instant_is_read_where_the_tracks_then_were(flight):
    earlier = Flight([0.8 * 1.4], velocity=(0.4 * 1.4, 0.1 * 1.4, 0))
    error = errors(flight, last_frame(flight, true_m(earlier), t_ns=round(1.4 * FRAME_NS)))
    assert np.nanmedian(np.abs(error)) < 0.002
    assert np.isnan(last_frame(flight, true_m(flight), t_ns=0).depth_m).all()


@pytest.mark.parametrize(
    "spoil",
    [lambda m: 0.7 * m, lambda m: 0 * m, lambda m: np.nan * m, lambda m: np.inf * m, np.negative],
    ids=["edge", "zero", "nan", "infinite", "negative"],
)
def test_no_depth_is_read_across_an_edge_or_a_hole(flight, spoil):
    depth_m = true_m(flight)
    for left in range(0, 480, 120):
        depth_m[:, left : left + 30] = spoil(depth_m[:, left : left + 30])
    frame = last_frame(flight, depth_m)
    column = frame.uv_px[:, 0] % 120
    assert np.isnan(frame.depth_m[np.abs(column - 30) < 3]).all()
    assert np.isfinite(frame.depth_m[(column > 40) & (column < 110)]).mean() > 0.85
    error = errors(flight, frame)
    assert np.nanmax(np.minimum(np.abs(error), np.abs(error + 0.3))) < 0.005


def test_depths_clipped_at_the_ranges_end_are_left_out(flight):
    error = errors(flight, last_frame(flight, true_m(flight).clip(max=2.7)))
    assert 0.1 < np.isfinite(error).mean() < 0.9
    assert np.nanmax(np.abs(error)) < 0.01


def test_a_depth_image_of_no_camera_is_named():
    with pytest.raises(InputError, match="camera 1, but the rig's cameras are 0 to 0"):
        Tracker(rig_of(), FrontendSettings()).add_depth(DepthImage(0, np.ones((4, 4)), camera=1))
