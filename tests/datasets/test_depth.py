"""Depth images, as their owners store them."""

import json
import struct
from dataclasses import replace

import cv2
import made_up_layouts as layouts
import numpy as np
import pytest
from made_up_recordings import BagWriter, loaded, made_up_recording

from vio_gtsam import InputError
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam.sensors import DepthImage

RECORDING = layouts.plain_recording()
STAMPS_NS, GREY = RECORDING.frame_t_ns.tolist(), next(RECORDING.frames()).images[0]
CAMERA = RECORDING.rig.cameras[0]
K = layouts.matrix_of(CAMERA.model)
COUNTS = np.tile(np.arange(64, dtype=np.uint16) * 100, (48, 1))
METRES = (COUNTS / 1000).astype(np.float32)


def depths_in(path, settings=None):
    return list(loaded(path, {"depth.enabled": True} | (settings or {})).depth_images())


def assert_aligned(depths, expected_m=METRES, stamps_ns=STAMPS_NS):
    assert [(d.t_ns, d.camera, d.model) for d in depths] == [(t, 0, None) for t in stamps_ns]
    assert depths[-1].depth_m.dtype == np.float32
    np.testing.assert_allclose(depths[-1].depth_m, expected_m, rtol=1e-3)


def write_folder(folder, depth_m):
    depths = [DepthImage(t_ns, depth_m) for t_ns in STAMPS_NS]
    write_recording(replace(RECORDING, depth_images=depths.__iter__), folder)
    return folder


def test_a_folder_at_half_the_resolution(tmp_path, caplog):
    caplog.set_level("INFO", "vio_gtsam")
    assert_aligned(depths_in(write_folder(tmp_path, METRES[::2, ::2])), METRES[::2, ::2])
    assert_aligned(depths_in(tmp_path, {"depth.unit_m": 2e-4}), METRES[::2, ::2] / 5)
    assert loaded(tmp_path).depth_images is None
    assert "depth0 are not used. To use them, add --depth" in caplog.text


def test_only_the_images_nearest_to_some_stamps_are_read(tmp_path, caplog):
    recording = loaded(write_folder(tmp_path, METRES), {"depth.enabled": True})
    for index in 2, 4:
        (tmp_path / f"mav0/depth0/data/{STAMPS_NS[index]}.png").write_bytes(b"no image")
    near_t_ns = np.array(STAMPS_NS[::5]) + 10**7
    assert_aligned([*recording.depth_images(near_t_ns=near_t_ns)], METRES, STAMPS_NS[::5])
    assert ".png" not in caplog.text


def test_another_shape_needs_its_own_calibration(tmp_path):
    with pytest.raises(InputError, match=r"depth0.*64 x 30, so it is not aligned .* 64 x 48"):
        loaded(write_folder(tmp_path, METRES[:30]), {"depth.enabled": True})
    sensor = {"camera_model": "pinhole", "distortion_model": "none", "resolution": [64, 30]}
    sensor |= {"T_BS": (CAMERA.T_body_cam @ layouts.moved(0.05)).tolist()}
    sensor |= {"intrinsics": [40, 40, 32, 15]}
    (tmp_path / "mav0/depth0/sensor.yaml").write_text(json.dumps(sensor))
    depth = depths_in(tmp_path)[0]
    assert depth.model.fx == 40
    np.testing.assert_allclose(depth.T_cam_depth, layouts.moved(0.05), atol=1e-12)


def test_a_picture_of_the_depth_and_another_clock_are_refused(tmp_path):
    folder = write_folder(tmp_path, METRES) / "mav0/depth0"
    cv2.imwrite(str(min(folder.glob("data/*"))), GREY)
    with pytest.raises(InputError, match="has 8 bits"):
        depths_in(tmp_path)
    (folder / "data.csv").write_text("t_ns,filename\n0,a.png\n50000000,b.png\n")
    with pytest.raises(InputError, match="Stamp them by their camera's clock"):
        depths_in(tmp_path)


def test_tracks_carry_their_depths(tmp_path):
    recording, depth_m = made_up_recording(cameras=1), np.array([1, 2.5, np.nan, 0, 3])
    frames = [replace(frame, depth_m=depth_m) for frame in recording.frames()]
    write_recording(replace(recording, frames=frames.__iter__), tmp_path)
    found = next(loaded(tmp_path, {"depth.enabled": True}).frames())
    np.testing.assert_array_equal(found.depth_m, [1, 2.5, np.nan, np.nan, 3])
    assert next(loaded(tmp_path).frames()).depth_m is None


@pytest.fixture
def bag(tmp_path):
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, "ros1") as bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.frame = "colour"
        bag.image("/depth_camera/color/image_raw", STAMPS_NS[0], GREY)
        bag.camera_info("/depth_camera/color/camera_info", K)
        yield bag


def packed(counts, scale=0.0, shift=0.0):
    return struct.pack("<iff", 0, scale, shift) + cv2.imencode(".png", counts)[1].tobytes()


@pytest.mark.parametrize(
    ("encoding", "content"),
    [
        ("16UC1", COUNTS.astype(">u2")),
        ("32FC1", np.where(COUNTS, METRES, np.inf)),
        ("16UC1; compressedDepth png", packed(COUNTS)),
        (
            "32FC1; compressedDepth",
            packed(np.uint16((COUNTS > 0) * (5000 / METRES.clip(0.1) + 9.5)), 5000, 9),
        ),
    ],
    ids=["counts", "metres", "packed counts", "packed metres"],
)
def test_each_encoding_in_a_bag(bag, encoding, content):
    if isinstance(content, bytes):
        bag.compressed("/aligned_depth/image/compressedDepth", STAMPS_NS[0] + 7, encoding, content)
    else:
        bag.image("/aligned_depth/image", STAMPS_NS[0] + 7, content, encoding, padding=2)
    bag.camera_info("/aligned_depth/camera_info", K)
    bag.frame = "depth"
    bag.image("/depth/image", STAMPS_NS[0], COUNTS // 2, "16UC1")
    bag.close()
    assert_aligned(depths_in(bag.path), stamps_ns=[STAMPS_NS[0] + 7])


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_depth_camera_of_its_own_in_a_bag(bag, is_linked):
    bag.frame = "depth"
    bag.image("/depth/image_rect_raw", STAMPS_NS[0], COUNTS, "16UC1")
    bag.camera_info("/depth/camera_info", K + np.diag([-10, -10, 0]))
    bag.link("colour" if is_linked else "elsewhere", "depth", layouts.moved(0.015))
    bag.close()
    if is_linked:
        (depth,) = depths_in(bag.path)
        assert depth.model.fx == 40 and not any(depth.model.distortion)
        np.testing.assert_allclose(depth.T_cam_depth, layouts.moved(0.015))
    else:
        with pytest.raises(InputError, match=r"does not link depth, .* to colour"):
            depths_in(bag.path)


def write_pngs(folder, image, digits):
    folder.mkdir()
    for number in range(len(STAMPS_NS)):
        cv2.imwrite(str(folder / f"{number:0{digits}}.png"), image)


def test_stray_scanner_without_what_the_phone_guessed(tmp_path):
    layouts.write_stray_scanner(RECORDING, tmp_path)
    write_pngs(tmp_path / "depth", COUNTS, 6)
    write_pngs(tmp_path / "confidence", np.uint8(COUNTS < 5000) * 2, 6)
    assert_aligned(depths_in(tmp_path), METRES * (COUNTS < 5000))


@pytest.mark.parametrize("form", ["video", "images"])
def test_spectacular_ai(tmp_path, form):
    log = layouts.write_spectacular(RECORDING, tmp_path) / "data.jsonl"
    both = '{"cameraInd": 0}, {"cameraInd": 1, "aligned": true, "depthScale": 0.002}'
    log.write_text(log.read_text().replace('{"cameraInd": 0}', both))
    if form == "images":
        write_pngs(tmp_path / "frames2", COUNTS, 8)
    else:
        grey_16 = [cv2.VIDEOWRITER_PROP_DEPTH, cv2.CV_16U, cv2.VIDEOWRITER_PROP_IS_COLOR, 0]
        lossless, file = cv2.VideoWriter.fourcc(*"FFV1"), str(tmp_path / "data2.mkv")
        writer = cv2.VideoWriter(file, cv2.CAP_FFMPEG, lossless, 20, (64, 48), grey_16)
        for _ in STAMPS_NS:
            writer.write(COUNTS)
        writer.release()
    assert_aligned(depths_in(tmp_path), 2 * METRES)
