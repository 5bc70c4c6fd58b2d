"""The rotation between two views, from the epipolar constraint, for many pairs of views at once.

A point seen along a in the first view and along b in the second obeys t · (a × R b) = 0, where t
is the direction of travel. Gauss-Newton solves for R and t from several starts.
"""

from typing import NamedTuple

import numpy as np

from vio_gtsam._estimator.turns.gyro import RunningIntegral
from vio_gtsam._geometry import exp_so3, log_so3, nearest_rotation, rotated, transposed, unit
from vio_gtsam.cameras._resolution import reduction_factor
from vio_gtsam.sensors import CameraModel

FEWEST_TRACKS = 12
_TRACKS_PER_SPAN = 60
_LEAST_FLOW_RAD_S, _LEAST_FLOW_PX_S = 0.04, 15.0
_TRACK_NOISE_PX = 1.0
_ITERATIONS = 12
_TRIMMING_ROUNDS = 3
_DAMPING = 1e-4
# In mean log-squared error: another start must fit about 15% more tightly than the expected one.
_EXPECTED_ADVANTAGE = 0.3
_TINY = 1e-12


class _Sighting(NamedTuple):
    """A camera's tracks at one end of a span."""

    t_s: float
    track_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (n, 2)


class CameraTurns:
    """Cuts one camera's frames into short spans, and keeps those in which the image moved."""

    def __init__(self, model: CameraModel, span_s: float) -> None:
        self._model, self._span_s = model, span_s
        self.first_ns = 0
        self.started = self.survived = 0  # tracks at the spans' starts, and those that lasted
        self._start: _Sighting | None = None
        self._spans_s: list[tuple[float, float]] = []  # from the first frame
        self._pixels: list[np.ndarray] = []  # of the last, unsolved spans; each (2, tracks, 2)
        self._rates_rad_s: list[np.ndarray] = []  # of those before

    def __len__(self) -> int:
        return len(self._spans_s)

    def add(self, t_ns: int, track_id: np.ndarray, uv_px: np.ndarray) -> bool:
        """True if the frame ends a span that is kept."""
        if self._start is None:
            self.first_ns = t_ns
        end = _Sighting((t_ns - self.first_ns) * 1e-9, track_id, uv_px)
        if self._start and end.t_s - self._start.t_s < 0.9 * self._span_s:
            return False
        start, self._start = self._start, end
        if start is None or end.t_s - start.t_s > 3 * self._span_s:
            return False
        _, before, after = np.intersect1d(start.track_id, end.track_id, return_indices=True)
        self.started, self.survived = self.started + len(start.track_id), self.survived + len(after)
        if len(after) < FEWEST_TRACKS:
            return False
        # The same number for every span, repeating tracks if need be, so that they solve as one.
        rows = np.arange(_TRACKS_PER_SPAN) * len(after) // _TRACKS_PER_SPAN
        pixels = np.stack([start.uv_px[before[rows]], end.uv_px[after[rows]]])
        flow_px_s = np.median(np.linalg.norm(pixels[1] - pixels[0], axis=1)) / self._span_s
        if flow_px_s < max(_LEAST_FLOW_PX_S, _LEAST_FLOW_RAD_S * self._model.focal_px):
            return False
        self._spans_s.append((start.t_s, end.t_s))
        self._pixels.append(pixels)
        return True

    def unsolved(self) -> tuple[np.ndarray, np.ndarray]:
        """The spans (n, 2) that `rates` has not seen yet, and their pixels (n, 2, tracks, 2)."""
        return np.array(self._spans_s[len(self._rates_rad_s) :]), np.array(self._pixels)

    def forget_before(self, t_ns: int) -> None:
        old = sum(start_s < (t_ns - self.first_ns) * 1e-9 for start_s, _ in self._spans_s)
        del self._spans_s[:old], self._pixels[: max(old - len(self._rates_rad_s), 0)]
        del self._rates_rad_s[:old]

    def rates(self, gyro: RunningIntegral, R_body_cam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spans (n, 2), and the camera's mean rates (n, 3) in its own axes."""
        spans_s = np.reshape(self._spans_s, (-1, 2))
        if self._pixels:
            pixels, self._pixels = np.array(self._pixels), []
            bearings = self._model.unproject(pixels.reshape(-1, 2)).reshape(*pixels.shape[:-1], 3)
            # Zero bearings have no say in the fit.
            bearings = np.where(np.isfinite(bearings).all((1, 3), keepdims=True), bearings, 0.0)
            new_s = spans_s[-len(pixels) :]
            expected = (gyro.mean(new_s) * np.diff(new_s)) @ R_body_cam
            noise_px = _TRACK_NOISE_PX * reduction_factor(self._model.size_px)
            noise_rad = noise_px / self._model.focal_px
            turns = camera_rotations(bearings[:, 0], bearings[:, 1], expected, noise_rad)
            self._rates_rad_s.extend(turns / np.diff(new_s))
        return spans_s, np.reshape(self._rates_rad_s, (-1, 3))


def camera_rotations(
    first: np.ndarray, second: np.ndarray, expected: np.ndarray, noise_rad: float
) -> np.ndarray:
    """Rotation vectors (pairs, 3) of the second view in the first, from bearings (pairs, n, 3).

    A flat scene allows two answers. `expected` (pairs, 3) only chooses between answers that fit
    equally well, so that this ambiguity is never blamed on the calibration.
    """
    R_expected, R_still = exp_so3(expected), _rotation_without_travel(first, second, noise_rad)
    R = np.stack([R_expected, R_still, R_still, R_still])
    t = np.empty(R.shape[:-1])
    t[0] = _travel(first, second @ transposed(R_expected), noise_rad)
    t[1:] = np.eye(3)[:, None]
    for _ in range(_ITERATIONS):
        errors, jacobian = _linearised(first, second @ transposed(R), t)
        weighted = transposed(jacobian * _weights(np.abs(errors), noise_rad)[..., None])
        step = np.linalg.solve(
            weighted @ jacobian + _DAMPING * np.eye(6), weighted @ -errors[..., None]
        )
        R, t = exp_so3(step[..., :3, 0]) @ R, unit(t + step[..., 3:, 0])

    errors, _ = _linearised(first, second @ transposed(R), t)
    costs = np.log(errors**2 + (noise_rad / 2) ** 2).mean(-1)
    costs[0] -= _EXPECTED_ADVANTAGE
    return log_so3(R[costs.argmin(0), np.arange(len(first))])


def epipolar_errors(first: np.ndarray, turned: np.ndarray, noise_rad: float) -> np.ndarray:
    """(pairs, n) in radians, of bearings (pairs, n, 3) from which the rotation has been taken."""
    travel = _travel(first, turned, noise_rad)
    # The sign of the travel is arbitrary, and must not jump with a small change of the bearings.
    travel *= np.sign((travel * (turned - first).sum(1)).sum(-1, keepdims=True))
    return _linearised(first, turned, travel)[0]


def _weights(sizes: np.ndarray, noise_rad: float) -> np.ndarray:
    """Cauchy's, on a scale that tightens as the fit improves."""
    scale = np.maximum(np.median(sizes, axis=-1, keepdims=True), noise_rad)
    return 1 / (1 + (sizes / scale) ** 2)


def _rotation_without_travel(first: np.ndarray, second: np.ndarray, noise_rad: float) -> np.ndarray:
    turned = second
    for _ in range(_TRIMMING_ROUNDS):
        weights = _weights(np.linalg.norm(first - turned, axis=-1), noise_rad)
        R = nearest_rotation(transposed(first * weights[..., None]) @ second)
        turned = second @ transposed(R)
    return R


def _travel(first: np.ndarray, turned: np.ndarray, noise_rad: float) -> np.ndarray:
    """The direction (pairs, 3) that lies in most of the epipolar planes."""
    normals = np.cross(first, turned)
    weights = _weights(np.linalg.norm(normals, axis=-1), noise_rad)
    return np.linalg.eigh(transposed(normals * weights[..., None]) @ normals)[1][..., 0]


def _linearised(a: np.ndarray, c: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sampson errors (..., n) with c = R b, and their Jacobian (..., n, 6) by R, then by t."""
    normals = np.cross(a, c)
    along_a, along_c = rotated(a, t)[..., None], rotated(c, t)[..., None]
    spread = np.sqrt(np.maximum(2 - along_a**2 - along_c**2, _TINY))
    errors = rotated(normals, t)[..., None] / spread
    t = t[..., None, :]
    by_rotation = np.einsum("...i,...i", a, c)[..., None] * t - along_c * a
    by_travel = normals + errors / spread * (along_a * a + along_c * c - 2 * t)
    return errors[..., 0], np.concatenate([by_rotation, by_travel], axis=-1) / spread
