from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from frontend.dome import (
    CIRCLE_DEG,
    FISHEYE,
    PINHOLE,
    TRACKS,
    Flight,
    enlarged,
    kept,
    rig_of,
    shared,
)

from vio_gtsam._config.schema import Config, FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.pyramid import build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._frontend.tracker import Tracker
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._pipeline.stream.tracking import in_full_pixels
from vio_gtsam.sensors import ImageFrame, ImuSamples

pytestmark = pytest.mark.filterwarnings("error")
NO_IMU = ImuSamples(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3)))
TO_THE_RIGHT = transform(exp_so3(np.array([0.01, -0.02, 0.01])), np.array([0.2, 0.0, 0.0]))


@pytest.fixture(scope="module")
def flight():
    return Flight(0.6 * np.cos(np.arange(12) / 2))


@pytest.fixture(scope="module")
def stereo():
    return Flight([0.3] * 5, rig=rig_of(T_first_second=TO_THE_RIGHT))


def assert_tracks_well(flight, frames, share=0.85, median_px=0.1, worst_px=0.6):
    errors = flight.errors_px(frames)
    assert min(len(frame.track_id) for frame in frames) >= 0.9 * TRACKS
    assert min(kept(a, b) for a, b in pairwise(frames)) >= share
    assert np.median(errors[-1]) < median_px
    assert np.concatenate(errors).max() < worst_px


def test_tracks_do_not_drift_as_the_view_rolls_and_grows():
    flight = Flight([0.5] * 40, axis=(0, 0, 1), velocity=(0.05, 0, 0.5))
    frames = flight.track()
    from_the_start = np.isin(frames[-1].track_id, frames[0].track_id)
    assert from_the_start.sum() >= 15
    assert np.median(flight.errors_px(frames)[-1][from_the_start]) < 0.1


def test_corners_are_spread_even_where_one_half_is_faint(flight):
    contrast = np.where(np.arange(480) < 240, 0.2, 1.0)
    uv_px = flight.track(lambda k, grey: 120 + (grey - 120) * contrast)[0].uv_px
    counts = np.histogram2d(*uv_px.T, bins=(4, 2), range=((0, 480), (0, 320)))[0]
    assert len(uv_px) == TRACKS
    assert counts.min() >= 3
    gaps = np.linalg.norm(uv_px[:, None] - uv_px, axis=-1) + 1e3 * np.eye(TRACKS)
    assert gaps.min() > 8


def test_a_slanted_edge_has_no_corners():
    v, u = np.mgrid[:320, :480]
    image = np.where(v > 0.3 * u + 80, 200, 40).astype(np.uint8)
    image = cv2.GaussianBlur(image, (3, 3), 0)
    assert not len(
        Tracker(rig_of(), FrontendSettings()).track(ImageFrame(0, (image,)), NO_IMU).uv_px
    )


def test_a_place_whose_corners_never_hold_is_avoided(flight):
    def flickering(k, grey):
        return np.c_[np.roll(grey[:, :160], 97 * k, axis=0)[:, :: (-1) ** k], grey[:, 160:]]

    there = [np.count_nonzero(frame.uv_px[:, 0] < 150) for frame in flight.track(flickering)]
    assert np.mean(there[4:]) < 0.5 * there[0]


def test_the_finest_level_is_opencvs_blur():
    image = np.random.default_rng(0).integers(0, 256, (65, 99), np.uint8)
    np.testing.assert_array_equal(build_pyramid(image)[0], cv2.GaussianBlur(image, (3, 3), 0))


@pytest.mark.parametrize(
    ("size_px", "factor"), [((1280, 720), 1), ((1920, 1080), 2), ((2160, 3840), 4)]
)
def test_large_images_are_reduced_unless_that_is_switched_off(size_px, factor):
    rig, config = rig_of(replace(PINHOLE, size_px=size_px)), Config()
    off = Config(frontend=FrontendSettings(reduce_images=False))
    assert Reduction.of(size_px).factor == factor
    assert in_full_pixels(config, rig).landmarks.sigma_px == factor * config.landmarks.sigma_px
    assert in_full_pixels(config, rig).landmarks.gate_sigmas == config.landmarks.gate_sigmas
    assert in_full_pixels(off, rig) == off


def test_reduced_images_give_tracks_in_full_pixels_and_keep_their_mask(stereo):
    rig = rig_of(enlarged(PINHOLE, 4), TO_THE_RIGHT)
    mask = np.full((1280, 1920), 255, np.uint8)
    mask[:, :601] = 0
    frames = stereo.track(lambda k, grey: cv2.resize(grey, (1920, 1280)), rig=rig, mask=mask)
    assert min(frame.uv_px[frame.camera == 0, 0].min() for frame in frames) > 616
    small = [replace(frame, uv_px=(frame.uv_px - 1.5) / 4) for frame in frames]
    for camera in (0, 1):
        errors = stereo.errors_px(small, camera)[-1]
        assert len(errors) > 0.7 * TRACKS
        assert np.median(errors) < 0.1


def test_a_reduced_pixel_lies_at_the_centre_of_its_full_ones():
    ramp, reduction = np.tile(np.arange(203, dtype=np.float32), (9, 1)), Reduction(4)
    assert reduction.image(ramp)[0] == pytest.approx(reduction.full_px(np.arange(50)))


def test_an_id_is_unique_and_never_comes_back(flight):
    frames = flight.track(lambda k, grey: grey * (not 2 <= k <= 9))
    assert all((np.diff(frame.track_id) > 0).all() for frame in frames)
    assert frames[10].track_id.min() > frames[1].track_id.max()


@pytest.mark.parametrize(
    "spoil", [lambda g: g * 0, lambda g: g * 0 + 255, lambda g: cv2.blur(g, (25, 25))]
)
def test_tracks_are_found_again_after_a_few_spoilt_frames(flight, spoil):
    frames = flight.track(lambda k, grey: spoil(grey) if k in (5, 6) else grey)
    assert np.isin(frames[4].track_id, frames[7].track_id).mean() > 0.5


def test_results_repeat_exactly(flight):
    for a, b in zip(flight.track(), flight.track(), strict=True):
        np.testing.assert_array_equal(a.track_id, b.track_id)
        np.testing.assert_array_equal(a.uv_px, b.uv_px)


def test_the_gyro_carries_tracks_through_a_jerk():
    flight = Flight([0, 0, 9, -9, 0], axis=(0.1, 0.1, 1))
    with_gyro, without = flight.track(), flight.track(gyro=lambda rate: None)
    assert_tracks_well(flight, with_gyro, share=0.65)
    assert kept(without[2], without[3]) < 0.3


@pytest.mark.parametrize(
    "gyro",
    [
        lambda rate: rate + 0.1,
        np.degrees,
        lambda rate: -rate,
        lambda rate: np.roll(rate, 1),
        lambda rate: rate * np.nan,
        lambda rate: None,
    ],
    ids=["biased", "degrees", "negated", "wrong axes", "nan", "absent"],
)
def test_a_wrong_gyro_does_not_stop_tracking(flight, gyro):
    assert_tracks_well(flight, flight.track(gyro=gyro))


def test_exposure_may_jump(flight):
    frames = flight.track(lambda k, grey: 0.35 * grey + 10 if k % 2 else grey)
    assert_tracks_well(flight, frames, median_px=0.15)


def test_a_dim_scene_is_tracked(flight):
    assert_tracks_well(flight, flight.track(lambda k, grey: grey / 7), median_px=0.3, worst_px=1.5)


def test_tracks_outlive_a_blurred_frame(flight):
    frames = flight.track(lambda k, grey: cv2.blur(grey, (9, 1)) if k == 6 else grey)
    assert kept(frames[5], frames[7]) > 0.6


@pytest.mark.parametrize(
    ("level", "sigma"), [(0, 0), (3, 1), (5, 5), (130, 3), (130, 15), (300, 0)]
)
def test_darkness_and_blank_walls_give_no_tracks_and_tracking_resumes(flight, level, sigma):
    rng = np.random.default_rng(2)
    shading = np.linspace(0.9, 1.1, 480)

    def blank(k, grey):
        return level * shading + rng.normal(0, sigma, grey.shape) if k in (0, 4, 5, 6) else grey

    counts = np.array([len(frame.track_id) for frame in flight.track(blank)])
    assert not counts[[0, 4, 5, 6]].any()
    assert (counts[[1, 7]] == TRACKS).all()


def test_tracks_end_under_an_occluder(flight):
    def covered(k, grey):
        return np.c_[grey[::-1, :240], grey[:, 240:]] if k >= 6 else grey

    frames = flight.track(covered)
    hidden = frames[5].uv_px[:, 0] < 220
    survived = np.isin(frames[5].track_id, frames[6].track_id)
    assert survived[hidden].sum() <= 1
    assert survived[frames[5].uv_px[:, 0] > 270].mean() > 0.85


def test_no_patch_touches_the_mask(flight):
    mask = np.full((320, 480), 255, np.uint8)
    mask[100:, 201:300] = 0
    frames = flight.track(mask=mask)
    u, v = np.concatenate([frame.uv_px for frame in frames]).T
    assert not ((u > 193) & (u < 307) & (v > 92)).any()
    assert_tracks_well(flight, frames, share=0.8)
    assert not len(flight.track(mask=0 * mask)[-1].track_id)


def test_a_fisheye_is_tracked_up_to_its_rim_but_not_on_it():
    flight = Flight([0.5] * 10, rig=rig_of(FISHEYE))
    frames = flight.track(lambda k, grey: grey + 12)
    rays = FISHEYE.unproject(np.concatenate([frame.uv_px for frame in frames]))
    assert 85 < np.degrees(np.arccos(rays[:, 2])).max() < CIRCLE_DEG - 3
    assert_tracks_well(flight, frames)


def test_stereo_matches_carry_one_id(stereo):
    frames = stereo.track()
    for frame, errors in zip(frames, stereo.errors_px(frames, camera=1), strict=True):
        assert shared(frame) > 0.8 * TRACKS
        assert len(errors) > 0.8 * TRACKS
        assert np.median(errors) < 0.1
        assert errors.max() < 0.6


def test_stereo_survives_a_slightly_wrong_extrinsic(stereo):
    tilt = transform(exp_so3(np.radians([0.6, 0, 0])), np.zeros(3))
    frames = stereo.track(rig=rig_of(T_first_second=TO_THE_RIGHT @ tilt))
    errors = stereo.errors_px(frames, camera=1)[-1]
    assert len(errors) > 0.5 * TRACKS
    assert errors.max() < 0.6


def test_an_unrelated_second_image_is_not_matched(stereo):
    image = stereo.greys[0][0].clip(0, 255).astype(np.uint8)
    tracker = Tracker(stereo.rig, FrontendSettings(max_tracks=TRACKS))
    frame = tracker.track(ImageFrame(0, (image, np.flipud(image))), NO_IMU)
    assert len(set(frame.track_id)) == TRACKS
    assert len(frame.track_id) <= TRACKS + 2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((480, 640), np.uint8), "640 x 480.*480 x 320"),
        (np.zeros((320, 480), np.uint16), "uint16.*8-bit"),
    ],
)
def test_a_wrong_image_is_named(image, message):
    with pytest.raises(InputError, match=message):
        Tracker(rig_of(), FrontendSettings()).track(ImageFrame(0, (image,)), NO_IMU)


def test_a_mask_of_another_size_is_named():
    with pytest.raises(InputError, match=r"frontend\.mask is 20 x 10"):
        Tracker(rig_of(), FrontendSettings(), np.ones((10, 20), np.uint8))


def test_a_camera_too_small_to_track_is_named():
    with pytest.raises(InputError, match="at least 64 x 64"):
        Tracker(rig_of(replace(PINHOLE, size_px=(16, 16))), FrontendSettings())


@pytest.mark.parametrize("seed", range(4))
def test_any_size_and_number_of_tracks_stays_inside_the_image(seed):
    rng = np.random.default_rng(seed)
    width, height = map(int, rng.integers(64, 200, 2))
    model = replace(PINHOLE, size_px=(width, height), cx=width / 2, cy=height / 2)
    settings = FrontendSettings(max_tracks=(10, 2000)[seed % 2])
    tracker = Tracker(rig_of(model, TO_THE_RIGHT), settings)
    scene = cv2.resize(rng.integers(0, 256, (60, 60), np.uint8), (300, 300))
    for k in range(8):
        top, left = rng.integers(0, 12, 2)
        image = scene[top : top + height, left : left + width]
        frame = tracker.track(ImageFrame(k // 2, (image, image)), NO_IMU)
        assert 0 < (frame.camera == 0).sum() <= settings.max_tracks
        assert ((frame.uv_px > 0) & (frame.uv_px < (width, height))).all()
