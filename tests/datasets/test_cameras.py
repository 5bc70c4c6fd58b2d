"""Rigs of several cameras, which need not share their instants, models or sizes."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from made_up_recordings import (
    FRAME_NS,
    START_NS,
    assert_same_recording,
    made_up_recording,
    opened,
    write_bag,
)

import vio_gtsam
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.schedule import NO_IMAGE, schedule_of
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import InputError
from vio_gtsam.cameras import Equidistant
from vio_gtsam.sensors import ImageFrame, TrackedFrame

MS = 10**6
STAMPS_NS = START_NS + FRAME_NS * np.arange(40)
TURNS = [(0, 2), (1,), (0,), (1, 2), (0,), (1,)] * 2


def unsynchronised(images):
    """The third camera is a small fisheye with an offset and a readout of its own."""
    recording = made_up_recording(images, cameras=3)
    *others, third = recording.rig.cameras
    lens = Equidistant((32, 20), 20.0, 20.0, 16.0, 10.0, (0.1, 0.0, 0.0, 0.0))
    third = replace(third, model=lens, extra_offset_s=-0.015625, readout_s=19 / 1024)
    frames = []
    for frame, exposed in zip(recording.frames(), TURNS, strict=True):
        if images:
            taken = enumerate((*frame.images[:2], frame.images[2][:20, :32]))
            frames.append(
                ImageFrame(frame.t_ns, tuple(x if i in exposed else None for i, x in taken))
            )
        else:
            kept = np.isin(frame.camera, exposed[:1])  # the other saw nothing
            seen = frame.camera[kept], frame.track_id[kept], frame.uv_px[kept]
            frames.append(TrackedFrame(frame.t_ns, *seen, exposed=exposed))
    rig = replace(recording.rig, cameras=(*others, third))
    return replace(recording, rig=rig, frames=frames.__iter__)


@pytest.mark.parametrize("form", ["tracks", "folder", "bag"])
def test_three_cameras_at_their_own_instants(tmp_path, form):
    recording, path, topics = unsynchronised(images=form != "tracks"), tmp_path, {}
    if form == "bag":
        path = write_bag(recording, tmp_path, "ros1")
        topics = {"cameras": [f"/cam{camera}/image_raw" for camera in range(3)]}
        with pytest.raises(InputError, match=rf"cameras=\[{','.join(topics['cameras'])}]"):
            opened(path)
    else:
        write_recording(recording, path)
    assert_same_recording(opened(path, topics=topics), recording)

    found = opened(path, topics=topics, cameras=[2, 1])
    assert [frame.t_ns for frame in found.frames()] == found.frame_t_ns.tolist()
    assert len(found.frame_t_ns) == sum(exposed != (0,) for exposed in TURNS)
    assert (found.rig.time_offset_s, found.rig.cameras[1].extra_offset_s) == (-0.015625, 0.015625)


def test_cameras_that_the_calibration_lacks_are_named(tmp_path, caplog):
    recording = made_up_recording(True, cameras=3, frames=2)
    write_recording(recording, tmp_path)
    path = write_bag(recording, tmp_path, "ros1")
    write_kalibr(replace(recording.rig, cameras=recording.rig.cameras[:2]), tmp_path)
    assert len(opened(tmp_path).rig.cameras) == 2
    assert "has the cameras [2], which" in caplog.text
    with pytest.raises(InputError, match=r"names 3 topics, but .*camchain.* calibrates 2"):
        opened(path, topics={"cameras": [f"/cam{camera}/image_raw" for camera in range(3)]})


@pytest.mark.parametrize(
    ("late_ms", "offset_s", "frames", "extra_s"),
    [
        (4, 0.0, 40, 0.0),  # triggered together, and stamped on arrival
        (4, -0.004, 40, 0.0),  # the same, as Kalibr finds it
        (0, 0.003, 40, 0.003),
        (20, -0.02, 40, 0.0),
        (9000, -9.0, 40, 0.0),
        (20, 0.001, 80, 0.001),
    ],
)
def test_a_second_cameras_stamps_and_offset_count_once(late_ms, offset_s, frames, extra_s):
    found = schedule_of([STAMPS_NS, STAMPS_NS + late_ms * MS], [0.5, 0.5 + offset_s], "ab")
    assert (len(found.t_ns), found.extra_offsets_s) == (frames, (0.0, extra_s))


def test_a_camera_that_runs_freely_keeps_its_stamps():
    own_ns = START_NS + 33_100_000 * np.arange(60)
    found = schedule_of([STAMPS_NS, own_ns], [0.0, 0.0], "ab")
    assert np.abs(found.t_ns[found.rows[:, 1] != NO_IMAGE] - own_ns).max() <= MS / 2


def test_a_pair_stays_one_when_its_first_camera_stops():
    apart_ns = STAMPS_NS + 25 * MS
    found = schedule_of([STAMPS_NS, apart_ns[:20], apart_ns + MS], [0.0] * 3, "abc")
    np.testing.assert_array_equal(found.t_ns[found.rows[:, 2] != NO_IMAGE], apart_ns)


def test_an_image_of_another_size_is_named_with_its_calibration(tmp_path):
    settings = {"simulation": {"cameras": 3, "images": True, "duration_s": 0.1}}
    write_recording(vio_gtsam.load_recording("sim", settings), tmp_path)
    chain = yaml.safe_load((file := tmp_path / "camchain-imucam.yaml").read_text())
    chain["cam2"]["resolution"] = [640, 480]
    file.write_text(yaml.safe_dump(chain))
    with pytest.raises(InputError, match=r"cam2.*png has the size 752 .*camchain-imucam.*order"):
        next(vio_gtsam.load_recording(tmp_path).frames())
