"""Lens distortion of plane points, and its inverse by Newton's method."""

import numpy as np

from vio_gtsam._jit import kernel, subkernel

Pinhole = tuple[float, float, float, float]
_MAX_ITERATIONS = 50
_TOLERANCE = 1e-12


class Distortion:
    """m (1 + k1 r² + k2 r⁴ + k3 r⁶ + k4 r⁸) / (1 + d1 r² + d2 r⁴ + d3 r⁶), plus tangential terms.

    A fitted curve may turn back at some radius and map rays from far outside the view into
    the image. Both directions give NaN beyond that radius.
    """

    def __init__(
        self,
        radial: tuple[float, ...],
        tangential: tuple[float, ...] = (0.0, 0.0),
        max_radius: float = np.inf,
        divisor: tuple[float, ...] = (),
    ) -> None:
        self._k = np.zeros((2, 4))  # the factor's coefficients, then the divisor's
        self._k[0, : len(radial)], self._k[1, : len(divisor)] = radial, divisor
        self._p = np.array(tangential, dtype=float)
        # Polynomials in r², lowest power first: d(distorted radius)/dr = growth / below².
        (above, below), powers = np.c_[np.ones(2), self._k], 2 * np.arange(5)
        growth = np.convolve(above * (powers + 1), below) - np.convolve(above, below * powers)
        roots = np.concatenate([np.roots(growth[::-1]), np.roots(below[::-1])])
        turning_r2 = roots.real[(roots.imag == 0) & (roots.real > 0)]
        self._max_r2 = float(turning_r2.min(initial=max_radius**2))

    @classmethod
    def radial_tangential(cls, coefficients: tuple[float, ...]) -> "Distortion":
        """From OpenCV's order: k1, k2, p1, p2, maybe k3, and maybe the divisor's k4, k5, k6."""
        radial = (*coefficients[:2], *coefficients[4:5])
        return cls(radial, coefficients[2:4], divisor=coefficients[5:])

    def apply(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n, 2)."""
        return _map_points(np.ascontiguousarray(xy), self._k, self._p, self._max_r2, False)

    def remove(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n, 2)."""
        return _map_points(np.ascontiguousarray(xy), self._k, self._p, self._max_r2, True)

    def pinhole_pixels(self, p_cam: np.ndarray, fx_fy_cx_cy: Pinhole) -> np.ndarray:
        """(n, 3) -> (n, 2), in one pass, since every frame needs it."""
        return _pixels(
            np.ascontiguousarray(p_cam, float), fx_fy_cx_cy, self._k, self._p, self._max_r2
        )

    def pinhole_bearings(self, uv_px: np.ndarray, fx_fy_cx_cy: Pinhole) -> np.ndarray:
        """(n, 2) -> (n, 3), likewise."""
        return _bearings(
            np.ascontiguousarray(uv_px, float), fx_fy_cx_cy, self._k, self._p, self._max_r2
        )


@kernel
def _pixels(
    p_cam: np.ndarray, pinhole: Pinhole, k: np.ndarray, p: np.ndarray, max_r2: float
) -> np.ndarray:
    (fx, fy, cx, cy), uv_px = pinhole, np.empty((len(p_cam), 2))
    for i in range(len(p_cam)):
        x, y = p_cam[i, 0] / p_cam[i, 2], p_cam[i, 1] / p_cam[i, 2]
        holds = p_cam[i, 2] > 0 and x * x + y * y < max_r2
        x, y = _distort(x, y, k, p)[:2] if holds else (np.nan, np.nan)
        uv_px[i, 0], uv_px[i, 1] = fx * x + cx, fy * y + cy
    return uv_px


@kernel
def _bearings(
    uv_px: np.ndarray, pinhole: Pinhole, k: np.ndarray, p: np.ndarray, max_r2: float
) -> np.ndarray:
    (fx, fy, cx, cy), u_cam = pinhole, np.empty((len(uv_px), 3))
    for i in range(len(uv_px)):
        x, y = _undistort((uv_px[i, 0] - cx) / fx, (uv_px[i, 1] - cy) / fy, k, p, max_r2)
        z = 1 / np.sqrt(x * x + y * y + 1)
        u_cam[i, 0], u_cam[i, 1], u_cam[i, 2] = x * z, y * z, z
    return u_cam


@kernel
def _map_points(
    xy: np.ndarray, k: np.ndarray, p: np.ndarray, max_r2: float, inverse: bool
) -> np.ndarray:
    mapped = np.full_like(xy, np.nan)
    for i in range(len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        if inverse:
            mapped[i, 0], mapped[i, 1] = _undistort(x, y, k, p, max_r2)
        elif x * x + y * y < max_r2:
            mapped[i, 0], mapped[i, 1] = _distort(x, y, k, p)[:2]
    return mapped


@subkernel
def _series(r2: float, k: np.ndarray, row: int) -> tuple[float, float]:
    """1 + k1 r² + ... + k4 r⁸ with a row's coefficients, and its derivative by r²."""
    k1, k2, k3, k4 = k[row, 0], k[row, 1], k[row, 2], k[row, 3]
    return (
        1 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4))),
        k1 + r2 * (2 * k2 + r2 * (3 * k3 + r2 * 4 * k4)),
    )


@subkernel
def _distort(
    x: float, y: float, k: np.ndarray, p: np.ndarray
) -> tuple[float, float, float, float, float]:
    """The distorted point, then the xx, xy and yy entries of its symmetric Jacobian."""
    r2 = x * x + y * y
    above, above_slope = _series(r2, k, 0)
    below, below_slope = _series(r2, k, 1)
    scale = above / below
    slope = 2 * (above_slope - scale * below_slope) / below
    return (
        x * scale + 2 * p[0] * x * y + p[1] * (r2 + 2 * x * x),
        y * scale + 2 * p[1] * x * y + p[0] * (r2 + 2 * y * y),
        scale + slope * x * x + 2 * p[0] * y + 6 * p[1] * x,
        slope * x * y + 2 * p[0] * x + 2 * p[1] * y,
        scale + slope * y * y + 2 * p[1] * x + 6 * p[0] * y,
    )


@subkernel
def _undistort(
    target_x: float, target_y: float, k: np.ndarray, p: np.ndarray, max_r2: float
) -> tuple[float, float]:
    """Newton's method from the centre, halving steps that leave the domain or do not help."""
    x = y = 0.0
    step_x, step_y = target_x, target_y
    best_error = np.inf
    for _ in range(_MAX_ITERATIONS):
        next_x, next_y = x + step_x, y + step_y
        distorted_x, distorted_y, jxx, jxy, jyy = _distort(next_x, next_y, k, p)
        error_x, error_y = target_x - distorted_x, target_y - distorted_y
        error = error_x * error_x + error_y * error_y
        if not (next_x * next_x + next_y * next_y < max_r2 and error < best_error):
            step_x, step_y = step_x / 2, step_y / 2
            continue
        x, y, best_error = next_x, next_y, error
        if error < _TOLERANCE**2:
            return x, y
        determinant = jxx * jyy - jxy * jxy
        step_x = (jyy * error_x - jxy * error_y) / determinant
        step_y = (jxx * error_y - jxy * error_x) / determinant
    return np.nan, np.nan
