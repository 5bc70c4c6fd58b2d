"""Where tracks should appear in the next image."""

import numpy as np

from vio_gtsam._jit import kernel, subkernel
from vio_gtsam.sensors import CameraModel, ImuSamples

_GYRO_STEPS = 16
_NEIGHBOURS = 5


def gyro_turn_rad(imu: ImuSamples, start_ns: int, end_ns: int) -> np.ndarray:
    """(3,): the body's rotation vector, from the mean rate: good enough for a first guess."""
    imu = imu.spanning(min(start_ns, end_ns), max(start_ns, end_ns))
    return integral(imu.t_ns, imu.gyro_rad_s, start_ns, end_ns)


def integral(t_ns: np.ndarray, rates: np.ndarray, start_ns: int, end_ns: int) -> np.ndarray:
    """(3,): of rates (n, 3) over seconds. Zero if there are none."""
    if end_ns < start_ns:
        return -integral(t_ns, rates, end_ns, start_ns)
    if not len(t_ns):
        return np.zeros(3)
    return _integral(t_ns - start_ns, np.array(rates, float), end_ns - start_ns)


@kernel
def _integral(t_ns: np.ndarray, rates: np.ndarray, duration_ns: int) -> np.ndarray:
    """From time zero, with rates (n, 3) interpolated between their stamps and held beyond them."""
    integral, step_ns, after = np.zeros(3), duration_ns / _GYRO_STEPS, 0
    for step in range(_GYRO_STEPS):
        now_ns = (step + 0.5) * step_ns
        while after < len(t_ns) - 1 and t_ns[after] < now_ns:
            after += 1
        before = max(after - 1, 0)
        share = min(max((now_ns - t_ns[before]) / max(t_ns[after] - t_ns[before], 1), 0.0), 1.0)
        for axis in range(3):
            rate = rates[before, axis] + share * (rates[after, axis] - rates[before, axis])
            integral[axis] += rate * step_ns * 1e-9
    return integral


def patch_bearings(model: CameraModel, uv_px: np.ndarray) -> np.ndarray:
    """(3, n, 3): the bearings of the pixels, of their right neighbours and of their lower ones."""
    stencil_px = np.concatenate((uv_px, uv_px, uv_px))
    stencil_px[len(uv_px) : 2 * len(uv_px), 0] += 1
    stencil_px[2 * len(uv_px) :, 1] += 1
    return model.unproject(stencil_px).reshape(3, -1, 3)


def project_patches(model: CameraModel, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moved `patch_bearings` -> their pixels (n, 2), and the warps (n, 2, 2) that they undergo."""
    uv_px = model.project(rays.reshape(-1, 3)).reshape(3, -1, 2)
    return uv_px[0], (uv_px[1:] - uv_px[0]).transpose(1, 2, 0)


@kernel
def neighbours_median(uv_px: np.ndarray, known_px: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n, d): at each pixel, the median of the values (m, d) at the nearest known pixels (m, 2)."""
    medians, count = np.zeros((len(uv_px), values.shape[1])), min(_NEIGHBOURS, len(known_px))
    nearest, keys, order = np.zeros(count, np.intp), np.empty(count), np.zeros(count, np.intp)
    for i in range(len(uv_px) if count else 0):
        keys[:] = np.inf
        for j in range(len(known_px)):
            across, down = known_px[j, 0] - uv_px[i, 0], known_px[j, 1] - uv_px[i, 1]
            _rank(across * across + down * down, j, keys, nearest)
        for column in range(values.shape[1]):
            keys[:] = np.inf
            for row in nearest:
                _rank(values[row, column], int(row), keys, order)
            medians[i, column] = values[order[count // 2], column]
    return medians


@subkernel
def _rank(key: float, item: int, keys: np.ndarray, items: np.ndarray) -> None:
    """Insert an item among those with the smallest keys so far, which are kept in order."""
    place = len(keys) - 1
    if key < keys[place]:
        while place and key < keys[place - 1]:
            keys[place], items[place] = keys[place - 1], items[place - 1]
            place -= 1
        keys[place], items[place] = key, item
