import numpy as np
import pytest
from frontend.dome import FISHEYE, PINHOLE, TRACKS, Flight, kept, rig_of, shared

from vio_gtsam._frontend.tracker import _fair_share
from vio_gtsam._geometry import exp_so3, transform

pytestmark = pytest.mark.filterwarnings("error")


def mount(turn_deg, shift_m):
    return transform(exp_so3(np.radians(turn_deg)), np.array(shift_m, float))


RIGHT = mount([0.5, -1, 0.5], [0.2, 0, 0])


@pytest.fixture(scope="module")
def stereo():
    return Flight([0.3] * 9, rig=rig_of(T_first_second=RIGHT))


@pytest.fixture(scope="module")
def apart():
    return Flight([0.3] * 7, rig=rig_of(T_first_second=mount([0, 100, 0], [0.1, 0, 0])))


def counts(frame):
    return np.bincount(frame.camera, minlength=2)


def assert_true(flight, frames, median_px=0.15, worst_px=1.0):
    for camera in (0, 1):
        errors = np.concatenate(flight.errors_px(frames, camera))
        assert np.median(errors) < median_px
        assert errors.max() < worst_px


@pytest.mark.parametrize(
    ("others", "share"), [([], 90), ([0, 0], 90), ([90, 0], 45), ([50, 40], 30), ([80, 10], 40)]
)
def test_a_camera_may_take_what_others_leave_or_have_beyond_it(others, share):
    assert _fair_share(90, others) == share


@pytest.mark.parametrize("covered", [0, 1])
def test_the_budget_moves_to_the_camera_that_sees_and_back(apart, covered):
    frames = apart.track(each=lambda k, camera, grey: grey * (camera != covered or k >= 3))
    assert all(len(frame.track_id) <= TRACKS and not shared(frame) for frame in frames)
    assert counts(frames[2])[1 - covered] >= 0.95 * TRACKS
    assert counts(frames[3]).min() >= 0.45 * TRACKS
    assert kept(frames[3], frames[4]) > 0.85
    assert_true(apart, frames)


@pytest.mark.parametrize("fault", [lambda grey: None, lambda grey: 0 * grey], ids=["off", "dark"])
@pytest.mark.parametrize("failing", [0, 1])
def test_either_camera_of_a_pair_carries_the_tracks_on_and_gives_them_back(stereo, failing, fault):
    frames = stereo.track(each=lambda k, c, g: fault(g) if c == failing and 3 <= k < 7 else g)
    assert counts(frames[5])[failing] == 0
    assert counts(frames[5])[1 - failing] > 0.8 * TRACKS
    assert kept(frames[2], frames[6]) > 0.7
    assert shared(frames[-1]) > 0.7 * TRACKS
    assert_true(stereo, frames)


def test_a_pair_that_never_shares_an_instant_shares_its_tracks(stereo):
    frames = stereo.track(each=lambda k, camera, grey: grey if k % 2 == camera else None)
    assert [frame.exposed for frame in frames[:3]] == [(0,), (1,), (0,)]
    assert kept(frames[-2], frames[-1]) > 0.7
    assert_true(stereo, frames)


@pytest.mark.parametrize("axis", range(3))
def test_a_pair_that_was_measured_with_a_ruler_is_matched(stereo, axis):
    error = mount(1.5 * np.eye(3)[axis], 0.02 * np.eye(3)[axis - 2])
    frames = stereo.track(rig=rig_of(T_first_second=RIGHT @ error))
    assert min(map(shared, frames)) > 0.65 * TRACKS
    assert_true(stereo, frames)


@pytest.mark.parametrize(
    ("first", "second", "turn_deg"),
    [(PINHOLE, PINHOLE, [0, 45, 0]), (PINHOLE, FISHEYE, [0, 10, 90]), (FISHEYE, PINHOLE, [0] * 3)],
    ids=["half overlapping", "with a fisheye on its side", "the fisheye first"],
)
def test_unlike_cameras_are_matched_where_they_overlap(first, second, turn_deg):
    flight = Flight([0.3] * 2, rig=rig_of(first, mount(turn_deg, [0.1, 0, 0]), second))
    frames = flight.track()
    assert shared(frames[-1]) >= 0.2 * TRACKS
    assert_true(flight, frames, median_px=0.3, worst_px=1.5)


def test_a_stopped_camera_gives_up_its_share(apart):
    frames = apart.track(each=lambda k, c, g: None if c and k else g, frame_ns=250_000_000)
    assert counts(frames[1])[0] < 0.6 * TRACKS
    assert counts(frames[-1])[0] > 0.9 * TRACKS


def test_the_second_camera_starts_no_track_on_what_the_mask_hides(stereo):
    mask = np.full((320, 480), 255, np.uint8)
    mask[220:] = 0
    frames = stereo.track(mask=mask, each=lambda k, camera, grey: grey * camera)
    assert counts(frames[0])[1] == TRACKS
    assert frames[0].uv_px[:, 1].max() < 230
