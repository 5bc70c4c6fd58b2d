"""The places as a COLMAP text model in metres, with images of ideal pinhole cameras.

Splatting and NeRF tools take few lens models and no rolling shutter, so both are taken out.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import cv2
import gtsam
import numpy as np

from vio_gtsam._drafts import replacing
from vio_gtsam._geometry import inverse, moved
from vio_gtsam._mapping.places import OwnPlace, Place
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import CameraModel

_GRID_PX = 16  # the warp is computed this coarsely, and interpolated
_JPEG_QUALITY = 95
_HALF_PIXEL = 0.5  # COLMAP counts from the image's corner, not from the first pixel's centre
_ZOOMS = 1.01 ** np.arange(100)


def write_colmap(places: Sequence[OwnPlace], folder: Path) -> None:
    """Images in `folder`/images, and the model in `folder`/sparse/0, if there are places.

    The first camera's images are named place-<t_ns>.jpg, and the others' place-<t_ns>-cam<n>.jpg.
    """
    if not places:
        return
    models = {own.shot.camera: own.viewpoint.camera.model for own in places}
    pinholes = {camera: _pinhole_within(models[camera]) for camera in sorted(models)}
    images: list[str] = []
    points: dict[int, tuple[int, np.ndarray, int]] = {}  # by landmark: its number, position, grey
    seen: defaultdict[int, list[tuple[int, int, float]]] = defaultdict(list)  # image, row, error
    with replacing(folder) as draft:
        for name in "images", "sparse/0":
            (draft / name).mkdir(parents=True)
        for image_id, own in enumerate(places, 1):
            place, viewpoint, (camera, t_ns) = own.place, own.viewpoint, own.shot
            pinhole, name = pinholes[camera], f"place-{t_ns}{f'-cam{camera}' * bool(camera)}.jpg"
            image = _resampled(place, viewpoint, pinhole)
            coloured = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)  # as splatting tools expect
            jpeg = cv2.imencode(".jpg", coloured, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
            (draft / "images" / name).write_bytes(jpeg.tobytes())
            T_cam_body = inverse(viewpoint.camera.T_body_cam)
            T_cam_map = T_cam_body @ inverse(place.T_map_body)
            uv_px = pinhole.project(moved(T_cam_body, place.p_body_m))
            inside = _is_inside(uv_px, pinhole)
            uv_px, ids = uv_px[inside], place.landmark_id[inside].tolist()
            greys = image[tuple(np.rint(uv_px).astype(int).T[::-1])].tolist()
            own_m = moved(place.T_map_body, place.p_body_m[inside])
            for landmark, p_map_m, grey in zip(ids, own_m, greys, strict=True):
                points.setdefault(landmark, (len(points) + 1, p_map_m, grey))
            p_map_m = np.reshape([points[landmark][1] for landmark in ids], (-1, 3))
            errors_px = np.linalg.norm(pinhole.project(moved(T_cam_map, p_map_m)) - uv_px, axis=1)
            for row, (landmark, error_px) in enumerate(zip(ids, errors_px.tolist(), strict=True)):
                seen[landmark].append((image_id, row, error_px))
            x, y, z, w = gtsam.Rot3(T_cam_map[:3, :3]).toQuaternion().coeffs()
            pose = _numbers([w, x, y, z, *T_cam_map[:3, 3]])
            images.append(f"{image_id} {pose} {camera + 1} {name}")
            pixels = zip(uv_px + _HALF_PIXEL, ids, strict=True)
            images.append(" ".join(f"{u:.3f} {v:.3f} {points[i][0]}" for (u, v), i in pixels))

        files = {
            "cameras.txt": [_camera_line(*each) for each in pinholes.items()],
            "images.txt": images,
            "points3D.txt": [_point_line(*point, seen[i]) for i, point in points.items()],
        }
        for name, lines in files.items():
            (draft / "sparse/0" / name).write_text("".join(line + "\n" for line in lines))


def _pinhole_within(model: CameraModel) -> RadialTangential:
    """Of the camera's size and focal length, zoomed in until the camera fills it."""
    last_px = np.array(model.size_px) - 1
    along = np.linspace(0, 1, 9)
    rim_px = last_px * np.array(
        [(a, b) for t in along for e in (0, 1) for a, b in ((t, e), (e, t))]
    )
    for focal_px in (model.focal_px * _ZOOMS).tolist():
        pinhole = RadialTangential(model.size_px, focal_px, focal_px, *(last_px / 2).tolist())
        if _is_inside(model.project(pinhole.unproject(rim_px)), model).all():
            break
    return pinhole


def _is_inside(uv_px: np.ndarray, model: CameraModel) -> np.ndarray:
    return ((uv_px > -_HALF_PIXEL) & (uv_px < np.array(model.size_px) - _HALF_PIXEL)).all(1)


def _resampled(place: Place, viewpoint: Viewpoint, pinhole: RadialTangential) -> np.ndarray:
    """The camera's travel during the readout is taken out for the scene's median distance."""
    width, height = pinhole.size_px
    columns, rows = width // _GRID_PX + 3, height // _GRID_PX + 3
    cells = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1).reshape(-1, 2)
    distance_m = np.median(np.linalg.norm(place.p_body_m - place.centre_m, axis=1))
    # Enlarging puts each value at the middle of its cell; the outermost cells are cut off.
    p_cam_m = distance_m * pinhole.unproject((cells - 0.5) * _GRID_PX - _HALF_PIXEL)
    source_px = viewpoint.project(moved(viewpoint.camera.T_body_cam, p_cam_m))
    coarse = np.nan_to_num(source_px).astype(np.float32).reshape(rows, columns, 2)
    fine = cv2.resize(coarse, None, fx=_GRID_PX, fy=_GRID_PX)[_GRID_PX:, _GRID_PX:]
    x_px, y_px = cv2.split(fine[:height, :width])
    return cv2.remap(place.image(), x_px, y_px, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _camera_line(camera: int, pinhole: RadialTangential) -> str:
    width, height = pinhole.size_px
    intrinsics = _numbers([pinhole.fx, pinhole.fy, width / 2, height / 2])
    return f"{camera + 1} PINHOLE {width} {height} {intrinsics}"


def _point_line(
    number: int, p_map_m: np.ndarray, grey: int, track: list[tuple[int, int, float]]
) -> str:
    error_px = np.nan_to_num(np.mean([error_px for _, _, error_px in track]), nan=-1.0)
    views = " ".join(f"{image_id} {row}" for image_id, row, _ in track)
    return f"{number} {_numbers(p_map_m)} {grey} {grey} {grey} {error_px:.3f} {views}"


def _numbers(values: Sequence[float] | np.ndarray) -> str:
    return " ".join(f"{value:.9f}" for value in values)
