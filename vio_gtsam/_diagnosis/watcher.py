"""Compares the gyro with the rotation that the first camera sees, as frames come."""

from collections.abc import Iterable

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies, verdict
from vio_gtsam._diagnosis.alignment import Alignment, RunningIntegral, align
from vio_gtsam._diagnosis.camera_rotation import camera_rotations
from vio_gtsam._diagnosis.excitation import excitation_findings
from vio_gtsam._diagnosis.features import FEWEST_TRACKS, FeatureCounts
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._sensors.measurements import ImuSamples, TrackedFrame
from vio_gtsam._sensors.rig import Rig

_SPAN_S = 0.2
_SHORTEST_SPAN_S, _LONGEST_SPAN_S = 0.9 * _SPAN_S, 3 * _SPAN_S
_TRACKS_PER_SPAN = 60
_LEAST_FLOW_RAD, _LEAST_FLOW_PX = 0.008, 3.0
_TRACK_NOISE_PX = 1.0
# The numbers of spans with motion at which a verdict is tried. The last ends the watch.
_TRIALS = (20, 40, 80, 160, 320)
_FEWEST_SPANS = 12
_REACH_S, _FAR_REACH_S = 0.25, 2.0
# Below this, a camera's rotation that the gyro lacks may be something moving in its view.
_PLAIN_TURNING_RAD_S = 0.15


def motion_findings(
    rig: Rig,
    imu: ImuSamples,
    frames: Iterable[TrackedFrame],
    dataset: DatasetSettings = remedies.AS_RECORDED,
) -> list[Finding]:
    """Read frames until there is a verdict, or to their end."""
    watcher = MotionWatcher(rig, imu, dataset)
    for frame in frames:
        if findings := watcher.add(frame):
            return findings
    return watcher.findings()


class MotionWatcher:
    """Gives one verdict, as soon as the rig has turned enough, and costs nothing after that.

    It cuts the recording into short spans and keeps a few numbers for each in which the image
    moved, up to about a minute of them. `imu` is the whole recording's, and `dataset` what it was
    read with.
    """

    def __init__(
        self, rig: Rig, imu: ImuSamples, dataset: DatasetSettings = remedies.AS_RECORDED
    ) -> None:
        self.done = False
        self._rig, self._imu, self._dataset = rig, imu, dataset
        self._model, self._R_body_cam = rig.cameras[0].model, rig.cameras[0].T_body_cam[:3, :3]
        self._counts = FeatureCounts()
        self._first_ns = self._last_ns = 0
        self._start: tuple[float, np.ndarray, np.ndarray] | None = None  # time, ids, pixels
        self._spans_s: list[tuple[float, float]] = []  # from the first frame
        self._unsolved_px: list[np.ndarray] = []  # each (2, tracks, 2)
        self._camera_rad_s = np.zeros((0, 3))  # in the body frame

    def add(self, frame: TrackedFrame) -> list[Finding]:
        """The verdict, for the one frame that completes it; otherwise nothing."""
        if self.done or not self._completes_moving_span(frame):
            return []
        if len(self._spans_s) not in _TRIALS:
            return []
        gyro = self._integral(self._imu.gyro_rad_s)
        fit = self._align(gyro, gyro, _REACH_S)
        self.done = verdict.is_settled(fit) or len(self._spans_s) == _TRIALS[-1]
        return self._findings(gyro, fit) if self.done else []

    def findings(self) -> list[Finding]:
        """What can be said now: for when the frames end, or the estimator fails, first."""
        gyro = self._integral(self._imu.gyro_rad_s)
        enough = len(self._spans_s) >= _FEWEST_SPANS
        return self._findings(gyro, self._align(gyro, gyro, _REACH_S) if enough else None)

    def _completes_moving_span(self, frame: TrackedFrame) -> bool:
        own = frame.camera == 0
        self._counts.add_frame(int(own.sum()))
        if self._start is None:
            self._first_ns = frame.t_ns
        self._last_ns = frame.t_ns
        t_s = (frame.t_ns - self._first_ns) * 1e-9
        if self._start and t_s - self._start[0] < _SHORTEST_SPAN_S:
            return False
        ids, uv_px = frame.track_id[own], frame.uv_px[own]
        start, self._start = self._start, (t_s, ids, uv_px)
        if start is None or t_s - start[0] > _LONGEST_SPAN_S:
            return False

        start_s, start_ids, start_px = start
        _, before, after = np.intersect1d(start_ids, ids, return_indices=True)
        self._counts.add_span(len(start_ids), len(after))
        if len(after) < FEWEST_TRACKS:
            return False
        # The same number for every span, repeating tracks if need be, so that they solve as one.
        rows = np.arange(_TRACKS_PER_SPAN) * len(after) // _TRACKS_PER_SPAN
        pixels = np.stack([start_px[before[rows]], uv_px[after[rows]]])
        flow_px = np.median(np.linalg.norm(pixels[1] - pixels[0], axis=1))
        if flow_px < max(_LEAST_FLOW_PX, _LEAST_FLOW_RAD * self._model.focal_px):
            return False
        self._spans_s.append((start_s, t_s))
        self._unsolved_px.append(pixels)
        return True

    def _watched_imu(self) -> tuple[slice, np.ndarray]:
        """The rows within reach of the frames so far, and their times on the frames' clock."""
        offset_ns, reach_ns = round(self._rig.time_offset_s * 1e9), round(_FAR_REACH_S * 1e9)
        ends_ns = [self._first_ns + offset_ns - reach_ns, self._last_ns + offset_ns + reach_ns]
        rows = slice(*np.searchsorted(self._imu.t_ns, ends_ns))
        return rows, (self._imu.t_ns[rows] - (self._first_ns + offset_ns)) * 1e-9

    def _integral(self, readings: np.ndarray) -> RunningIntegral:
        rows, t_s = self._watched_imu()
        if not len(t_s):
            return RunningIntegral(np.zeros(1), np.zeros((1, 3)))
        return RunningIntegral(t_s, readings[rows])

    def _align(self, gyro: RunningIntegral, sensor: RunningIntegral, reach_s: float) -> Alignment:
        if self._unsolved_px:
            self._solve_new_spans(gyro)
        return align(sensor, np.array(self._spans_s), self._camera_rad_s, reach_s)

    def _solve_new_spans(self, gyro: RunningIntegral) -> None:
        pixels, self._unsolved_px = np.array(self._unsolved_px), []
        bearings = self._model.unproject(pixels.reshape(-1, 2)).reshape(*pixels.shape[:-1], 3)
        # Zero bearings have no say in the fit.
        bearings = np.where(np.isfinite(bearings).all((1, 3), keepdims=True), bearings, 0.0)
        spans_s = np.array(self._spans_s[-len(pixels) :])
        expected = (gyro.mean(spans_s) * np.diff(spans_s)) @ self._R_body_cam
        noise_rad = _TRACK_NOISE_PX / self._model.focal_px
        turns = camera_rotations(bearings[:, 0], bearings[:, 1], expected, noise_rad)
        rates = turns @ self._R_body_cam.T / np.diff(spans_s)
        self._camera_rad_s = np.concatenate([self._camera_rad_s, rates])

    def _findings(self, gyro: RunningIntegral, fit: Alignment | None) -> list[Finding]:
        accel = self._integral(self._imu.accel_m_s2)
        _, t_s = self._watched_imu()
        watched_s = (self._last_ns - self._first_ns) * 1e-9
        covered_s = (max(t_s[0], 0.0), min(t_s[-1], watched_s)) if len(t_s) else (0.0, 0.0)
        return [
            self._counts.finding(_SPAN_S),
            *excitation_findings(gyro, accel, covered_s, stereo=len(self._rig.cameras) > 1),
            *self._agreement(gyro, accel, fit),
        ]

    def _agreement(
        self, gyro: RunningIntegral, accel: RunningIntegral, fit: Alignment | None
    ) -> list[Finding]:
        check = "gyro against camera"
        if fit and verdict.explains(fit):
            return verdict.alignment_findings(fit, self._rig, self._dataset)
        if fit is None or fit.turning_rad_s < _PLAIN_TURNING_RAD_S:
            evidence = (
                "Not enough rotation yet to judge the time offset, the extrinsic and the gyro's "
                f"scale: the view moved for {np.diff(self._spans_s or [(0, 0)]).sum():.1f} s"
            )
            if fit:
                evidence += f", turning to and fro at {np.degrees(fit.turning_rad_s):.1f}°/s"
            remedy = "Turn the rig to and fro about each axis, at 20°/s or more, for 5 s."
            return [Finding("warning", check, f"{evidence}.", remedy)]

        if verdict.is_settled(self._align(gyro, accel, _REACH_S)):
            evidence = "The camera's rotation shows in the accelerometer, not in the gyro."
            remedy = remedies.swap_sensors(self._dataset)
            return [Finding("error", "swapped sensors", evidence, remedy)]
        if verdict.is_settled(far := self._align(gyro, gyro, _FAR_REACH_S)):
            return verdict.alignment_findings(far, self._rig, self._dataset)
        evidence = (
            f"The camera turns at {np.degrees(fit.turning_rad_s):.0f}°/s, and no time offset, "
            f"rotation or scale brings the gyro within {np.degrees(fit.misfit_rad_s):.0f}°/s of it."
        )
        remedy = (
            f"Look for clocks over {_FAR_REACH_S:g} s apart (dataset.time_offset_s), wrong "
            "intrinsics, image stabilisation, or a view filled by things that move."
        )
        return [Finding("warning", check, evidence, remedy)]
