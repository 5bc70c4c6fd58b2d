"""Image files in ASL folders and zip files, and videos."""

import struct
import zipfile
from itertools import islice

import cv2
import numpy as np
import pytest
from made_up_layouts import plain_recording, write_stray_scanner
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


def write_mp4(file, images):
    writer = cv2.VideoWriter(str(file), cv2.VideoWriter.fourcc(*"mp4v"), 20, images[0].shape[::-1])
    for image in images:
        writer.write(np.dstack([image] * 3))
    writer.release()
    return bytearray(file.read_bytes())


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


def test_a_thermal_cameras_narrow_band_of_counts_is_stretched(folder):
    for frame, floor in enumerate([21_000, 21_000, 30_000]):  # the last after a flat-field reset
        image_file(folder, frame).write_bytes(encoded(floor + RAMP.astype(np.uint16) // 2))
    for frame in islice(opened(folder).frames(), 3):
        assert (
            np.abs(frame.images[0] - RAMP * (255 / 240)).max() <= 13 and frame.images[0].std() > 70
        )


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
    write_mp4(video, [grey])

    (frame,) = timed_footage([Video(video)], np.array([0]), [(1930, 1080)]).frames(0, 1)

    assert np.corrcoef(frame.images[0].ravel(), grey.ravel())[0, 1] > 0.999
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("stored_turns", "tag_turns", "setting", "said"),
    [
        (1, 1, None, "so it is applied"),
        (0, 1, None, ""),
        (0, 2, None, "as they are stored"),
        (2, 2, True, ""),
    ],
)
def test_a_rotation_tag_is_applied_if_the_calibration_asks(
    folder, caplog, stored_turns, tag_turns, setting, said
):
    video = write_video(RECORDING, folder / "phone").with_suffix(".mp4")
    (folder / "mav0/imu0/data.csv").rename(video.with_name("imu.csv"))
    data = write_mp4(video, [np.rot90(RAMP, stored_turns)] * 12)
    cos, sin = ((0, 1), (-1, 0))[tag_turns - 1]
    matrix = np.array([cos, sin, 0, -sin, cos]) << 16
    struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, *matrix)
    video.write_bytes(data)
    image = next(opened(video, apply_rotation_tag=setting).frames()).images[0]
    assert np.abs(image - RAMP.astype(int)).mean() < 5
    assert said in caplog.text and ("rotation tag" in caplog.text) == bool(said)


def test_stray_scanners_first_frame_counts_though_players_hide_it(tmp_path):
    video = write_stray_scanner(plain_recording(), tmp_path) / "rgb.mp4"
    data = write_mp4(video, [0 * RAMP + 20 * number for number in range(12)])
    (ticks_per_s,) = struct.unpack_from(">I", data, data.rindex(b"mdhd") + 16)
    struct.pack_into(">i", data, data.rindex(b"elst") + 16, ticks_per_s // 20)
    video.write_bytes(data)
    numbers = [round(frame.images[0].mean() / 20) for frame in opened(tmp_path).frames()]
    assert numbers == list(range(12))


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
