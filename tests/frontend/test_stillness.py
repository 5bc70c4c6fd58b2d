import cv2
import numpy as np
import pytest
from frontend.dome import TRACKS, Flight, kept, noisy, texture

pytestmark = pytest.mark.filterwarnings("error")
STEPS, RESTED = 28, 12  # it takes two looks to know of a rest


@pytest.fixture(scope="module")
def swaying():
    return Flight(0.6 * np.cos(np.arange(16) / 2.2))


@pytest.fixture(scope="module")
def still():
    flight = Flight([0.0], velocity=(0, 0, 0))
    flight.greys, flight.gyro = flight.greys[:1] * STEPS, np.zeros((STEPS, 3))
    return flight


def as_sent(flight, k):
    return noisy(flight.greys[k][0], np.random.default_rng(k))


def encoded(image, quality):
    return cv2.imdecode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1], 0)


@pytest.mark.parametrize(
    "again", [lambda k, image: image, lambda k, image: encoded(image, 40 + 17 * k % 50)]
)
def test_a_repeated_image_is_named_and_gives_no_tracks(swaying, again):
    sent = as_sent(swaying, 3)
    frames = swaying.track(lambda k, grey: again(k, sent) if 3 <= k < 15 else grey)
    assert [frame.repeated for frame in frames] == [()] * 4 + [(0,)] * 11 + [()] * 2
    assert all(frame.exposed == () and not len(frame.uv_px) for frame in frames[4:15])
    assert len(frames[15].uv_px) > 0.9 * TRACKS


def test_tracks_outlive_a_doubled_frame(swaying):
    frames = swaying.track(lambda k, grey: as_sent(swaying, k - (k == 6)))
    assert [k for k, frame in enumerate(frames) if frame.repeated] == [6]
    assert kept(frames[5], frames[7]) > 0.8


@pytest.mark.parametrize("is_noiseless", [False, True])
def test_a_still_camera_is_not_frozen(still, is_noiseless):
    sent = as_sent(still, 0)
    frames = still.track(lambda k, g: sent if is_noiseless else g, gyro=lambda rate: rate + 0.08)
    assert all(len(frame.uv_px) == TRACKS and not frame.repeated for frame in frames)


def test_a_camera_that_stops_dead_is_believed_once_the_gyro_agrees():
    flight = Flight([0.5] * 3, velocity=(0, 0, 0))
    flight.greys += flight.greys[-1:] * 12
    flight.gyro = np.r_[flight.gyro, np.zeros((12, 3))]
    frames = flight.track()
    assert not any(frame.repeated for frame in frames[12:])
    assert kept(frames[3], frames[-1]) > 0.85


def passing(k, grey):
    """A board slides in from the left, once the rig has rested, and fills the view."""
    edge = np.clip(40 * (k - RESTED), 0, 480)
    return np.c_[texture()[:320, 900 - 6 * k :][:, :edge], grey[:, edge:]]


def test_what_passes_a_rig_at_rest_gives_no_tracks(still):
    frames = still.track(passing)
    assert all((frame.uv_px[:, 0] > 40 * (k - RESTED)).all() for k, frame in enumerate(frames))
    assert len(frames[RESTED + 4].track_id) > 0.5 * TRACKS
    assert not len(frames[-1].track_id)


def test_a_rest_ends_when_the_gyro_moves_behind_what_passes(still):
    rates = iter([0.0] * (STEPS - 2) + [0.3] * 2)
    frames = still.track(passing, gyro=lambda rate: rate + next(rates))
    assert len(frames[-1].track_id) > 0.9 * TRACKS


def test_a_rest_ends_when_the_background_creeps(still):
    def creeping(k, grey):
        shift = np.array([[1, 0, 0.3 * max(k - RESTED, 0)], [0, 1, 0]])
        return cv2.warpAffine(passing(min(k, RESTED + 4), grey), shift, (480, 320))

    assert len(still.track(creeping)[-1].track_id) > 0.9 * TRACKS
