"""Image files in ASL folders and zip files, and videos."""

import struct
import zipfile

import cv2
import numpy as np
import pytest
from made_up_recordings import made_up_recording, opened, write_video

from vio_gtsam._datasets.video_file import Video, timed_footage
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import InputError

RECORDING = made_up_recording(images=True)
FRAMES = list(RECORDING.frames())
RAMP = np.tile(np.arange(64, dtype=np.uint8) * 4, (48, 1))


@pytest.fixture
def folder(tmp_path):
    write_recording(RECORDING, tmp_path)
    return tmp_path


def image_file(folder, frame, camera=0):
    return folder / f"mav0/cam{camera}/data/{FRAMES[frame].t_ns}.png"


def encoded(image, suffix=".png"):
    return cv2.imencode(suffix, image)[1].tobytes()


@pytest.mark.parametrize(
    ("data", "tolerance"),
    [
        (encoded(RAMP.astype(np.uint16) << 8), 0),
        (encoded(RAMP.astype(np.uint16) << 4), 0),
        (encoded(np.dstack([RAMP] * 3)), 0),
        (encoded(np.dstack([RAMP.astype(np.uint16) << 8] * 3)), 1),
        (encoded(RAMP, ".jpg"), 2),
        (encoded(np.dstack([RAMP] * 3), ".jpg"), 2),
    ],
    ids=["16 bit", "12 in 16 bit", "colour", "16 bit colour", "JPEG", "colour JPEG"],
)
def test_every_depth_and_colour_becomes_8_bit_grey(folder, data, tolerance):
    image_file(folder, 0).write_bytes(data)
    image = next(opened(folder).frames()).images[0]
    assert image.dtype == np.uint8
    assert np.abs(image - RAMP.astype(int)).max() <= tolerance


def test_unreadable_images_cost_only_themselves(folder, caplog):
    png = encoded(RAMP)
    image_file(folder, 1).unlink()
    image_file(folder, 2).write_bytes(png[:60])
    image_file(folder, 3).write_bytes(encoded(RAMP, ".jpg")[:-40])
    image_file(folder, 4).write_bytes(png[:16] + struct.pack(">II", 30_000, 30_000) + png[24:])
    image_file(folder, 4, camera=1).write_bytes(b"")
    frames = list(opened(folder).frames())
    assert [frame.t_ns for frame in frames] == [frame.t_ns for frame in FRAMES[:4] + FRAMES[5:]]
    np.testing.assert_equal(frames[1].images, (None, FRAMES[1].images[1]))
    for cause in ("missing", "damaged", "cut short", "beyond the limit", "neither PNG nor JPEG"):
        assert cause in caplog.text


def test_a_recording_without_any_readable_image_is_refused(folder):
    (folder / "mav0/cam0/data").rename(folder / "elsewhere")
    with pytest.raises(InputError, match=r"No image could be read.*missing"):
        list(opened(folder, cameras=[0]).frames())


def test_a_wrong_size_is_named(folder):
    image_file(folder, 0).write_bytes(encoded(RAMP[:24, :32]))
    with pytest.raises(InputError, match="32 x 24, but the calibration is for 64 x 48"):
        next(opened(folder).frames())


def test_stereo_images_pair_by_time_and_not_by_row(folder, caplog):
    caplog.set_level("INFO", "vio_gtsam")
    rows = [f"{frame.t_ns + 300},{frame.t_ns}.png" for frame in FRAMES[1:-1]]
    (folder / "mav0/cam1/data.csv").write_text("\n".join(reversed(rows)))
    second = [frame.images[1] for frame in opened(folder).frames()]
    np.testing.assert_equal(second, [None, *(frame.images[1] for frame in FRAMES[1:-1]), None])
    assert "2 of the 12 frames" in caplog.text


@pytest.mark.parametrize("name", ["../../../a.png", "/a.png", "..\\a.png", "C:\\a.png"])
def test_an_index_cannot_lead_outside(folder, name):
    index = folder / "mav0/cam0/data.csv"
    index.write_text(index.read_text().replace(image_file(folder, 2).name, name))
    with pytest.raises(InputError, match=r"line 4.*leads outside"):
        opened(folder)


def test_zip_bombs_and_cut_zips_are_refused(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mav0/imu0/data.csv", bytes(17 * 2**20))
    with pytest.raises(InputError, match="expands beyond the limit"):
        opened(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="not a whole zip"):
        opened(path)


def test_a_large_video_gives_its_brightness_without_colour(tmp_path, capfd):
    grey, video = np.tile(np.linspace(0, 255, 1930).astype(np.uint8), (1080, 1)), tmp_path / "v.mp4"
    writer = cv2.VideoWriter(str(video), cv2.VideoWriter.fourcc(*"mp4v"), 20, (1930, 1080))
    writer.write(cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR))
    writer.release()

    (frame,) = timed_footage([Video(video)], np.array([0]), [(1930, 1080)]).frames(0, 1)

    assert np.corrcoef(frame.images[0].ravel(), grey.ravel())[0, 1] > 0.999
    assert not capfd.readouterr().err


def test_a_video_needs_one_rising_stamp_for_each_frame(folder, caplog):
    video = write_video(RECORDING, folder / "phone")
    with pytest.raises(InputError, match=r"IMU's samples beside it, named .*imu.csv"):
        opened(video)
    (folder / "mav0/imu0/data.csv").rename(video.with_name("gyro_accel.csv"))

    def with_stamps(t_ns):
        video.with_name("frames.csv").write_text("".join(f"{stamp}\n" for stamp in t_ns))
        return opened(video)

    assert len(list(with_stamps(RECORDING.frame_t_ns[:-1]).frames())) == 11
    assert "12 frames, but" in caplog.text
    with pytest.raises(InputError, match="has 4 stamps"):
        with_stamps(RECORDING.frame_t_ns[:4])
    with pytest.raises(InputError, match="line 2: the stamp is not later"):
        with_stamps(RECORDING.frame_t_ns[::-1])
