"""Images of the textured room, by casting one ray a pixel through any camera model.

Against aliasing, each ray reads the texture at the level of detail that matches the patch of
wall which its pixel covers.
"""

import math

import numpy as np

from vio_gtsam._jit import kernel
from vio_gtsam._simulation.scene import Room, Snapshot, pixel_bearings
from vio_gtsam._simulation.texture import SIDE_TEXELS, TEXEL_M, wallpaper
from vio_gtsam.sensors import CameraModel, ImageFrame, Rig

_MID_GREY = 128.0
_DARK_GREY = 4.0
_NOISE_SIGMA_GREY = 1.5
# Each face starts at another place in the tile, so that no two look alike.
_FACE_SHIFT_TEXELS = 331.0
# Faces fade to one grey over this many pixels, or the room's edges would be jagged.
_EDGE_FADE_PX = 2.0


class Renderer:
    def __init__(self, rig: Rig, room: Room, seed: np.random.SeedSequence) -> None:
        self._rng = np.random.default_rng(seed)
        self._walls_m = np.array([room.low_m, room.high_m])
        self._texture = wallpaper(self._rng)
        self._rays = [_pixel_rays(camera.model) for camera in rig.cameras]
        # Drawing fresh noise costs as much as rendering, so each image takes a run of this stock.
        most_pixels = max(angles.size for _, angles in self._rays)
        self._noise = _NOISE_SIGMA_GREY * self._rng.standard_normal(2 * most_pixels, np.float32)

    def render(self, shot: Snapshot) -> ImageFrame:
        images = {each: self._as_sensed(self._exact_image(shot, each)) for each in shot.exposed}
        return ImageFrame(shot.t_ns, tuple(map(images.get, range(len(self._rays)))))

    def _exact_image(self, shot: Snapshot, camera: int) -> np.ndarray:
        rays, pixel_angles_rad = self._rays[camera]
        if shot.dark:
            return np.full(pixel_angles_rad.shape, _DARK_GREY, np.float32)
        height, width = pixel_angles_rad.shape
        T_by_row = np.array(shot.T_at_rows(camera, np.arange(height), height), order="C")
        shifts_m = shot.room_shifts_m(width)
        return _cast(rays, pixel_angles_rad, T_by_row, shifts_m, self._walls_m, *self._texture)

    def _as_sensed(self, grey: np.ndarray) -> np.ndarray:
        start = self._rng.integers(len(self._noise) - grey.size)
        grey += self._noise[start : start + grey.size].reshape(grey.shape)
        return grey.round().clip(0, 255).astype(np.uint8)


def _pixel_rays(model: CameraModel) -> tuple[np.ndarray, np.ndarray]:
    """Bearings (h, w, 3), and the angle that each pixel spans (h, w): 0 where it sees nothing."""
    rays = pixel_bearings(model)
    down, across = (np.linalg.norm(np.gradient(rays, axis=axis), axis=-1) for axis in (0, 1))
    return np.ascontiguousarray(rays), np.nan_to_num(np.maximum(down, across))


@kernel
def _cast(
    rays: np.ndarray,  # (h, w, 3) in the camera
    pixel_angles_rad: np.ndarray,  # (h, w)
    T_world_cam: np.ndarray,  # (h, 4, 4) for each row
    shifts_m: np.ndarray,  # (w, 3) of the room, for each column
    walls_m: np.ndarray,  # (2, 3) the room's low and high corners
    texels: np.ndarray,
    level_starts: np.ndarray,
) -> np.ndarray:
    height, width = pixel_angles_rad.shape
    image = np.zeros((height, width), np.float32)
    origin, direction = np.empty(3), np.empty(3)
    for v in range(height):
        for u in range(width):
            if pixel_angles_rad[v, u] == 0:
                continue
            # The ray leaves the room through the face that it closes on fastest.
            normal, closing_rate = 0, 0.0
            for axis in range(3):
                along = 0.0
                for k in range(3):
                    along += T_world_cam[v, axis, k] * rays[v, u, k]
                origin[axis], direction[axis] = T_world_cam[v, axis, 3] - shifts_m[u, axis], along
                rate = along / (walls_m[int(along > 0), axis] - origin[axis])
                if rate > closing_rate:
                    normal, closing_rate = axis, rate

            range_m = 1 / closing_rate
            first, second = (normal + 1) % 3, (normal + 2) % 3
            x_m = origin[first] + range_m * direction[first]
            y_m = origin[second] + range_m * direction[second]
            footprint_m = range_m * pixel_angles_rad[v, u] / abs(direction[normal])
            shift = _FACE_SHIFT_TEXELS * (2 * normal + int(direction[normal] > 0))
            x, y = x_m / TEXEL_M + shift, y_m / TEXEL_M + shift
            grey = _trilinear(texels, level_starts, x, y, footprint_m / TEXEL_M)

            to_edge_m = min(
                min(x_m - walls_m[0, first], walls_m[1, first] - x_m),
                min(y_m - walls_m[0, second], walls_m[1, second] - y_m),
            )
            contrast = min(1.0, to_edge_m / (_EDGE_FADE_PX * footprint_m))
            image[v, u] = _MID_GREY + contrast * (grey - _MID_GREY)
    return image


@kernel
def _trilinear(
    texels: np.ndarray, level_starts: np.ndarray, x: float, y: float, footprint: float
) -> float:
    """The mean grey about (x, y). All three are in texels of the finest level."""
    footprint = min(max(footprint, 1.0), SIDE_TEXELS - 1.0)
    level = 0
    while footprint >= 2:
        level, footprint, x, y = level + 1, footprint / 2, x / 2, y / 2
    fine = _bilinear(texels, level_starts[level], SIDE_TEXELS >> level, x, y)
    coarse = _bilinear(texels, level_starts[level + 1], SIDE_TEXELS >> (level + 1), x / 2, y / 2)
    return fine + (footprint - 1) * (coarse - fine)


@kernel
def _bilinear(texels: np.ndarray, start: int, side: int, x: float, y: float) -> float:
    """In a repeating tile whose side is a power of two. Texel i is centred on i + 0.5."""
    column, row = math.floor(x - 0.5), math.floor(y - 0.5)
    rightward, downward = x - 0.5 - column, y - 0.5 - row
    wrap = side - 1
    left, right = column & wrap, (column + 1) & wrap
    top, bottom = start + (row & wrap) * side, start + ((row + 1) & wrap) * side
    upper = (1 - rightward) * texels[top + left] + rightward * texels[top + right]
    lower = (1 - rightward) * texels[bottom + left] + rightward * texels[bottom + right]
    return (1 - downward) * upper + downward * lower
