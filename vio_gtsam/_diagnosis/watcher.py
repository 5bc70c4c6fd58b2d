"""Compares the gyro with the rotation that the first camera sees, as frames come."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.comparison import CHECK, FAR_REACH_S, compare
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._diagnosis.sufficiency import FeatureCounts, excitation_findings
from vio_gtsam._estimator.turns.camera import CameraTurns
from vio_gtsam._estimator.turns.gyro import RunningIntegral
from vio_gtsam.sensors import ImuSamples, Rig, TrackedFrame

_SPAN_S = 0.2
# The numbers of spans with motion at which a verdict is tried. The last ends the watch.
_TRIALS = (20, 40, 80, 160, 320)


class MotionWatcher:
    """Gives one verdict, as soon as the rig has turned enough, and costs nothing after that.

    It cuts the recording into short spans and keeps a few numbers for each in which the image
    moved, up to about a minute of them. `imu` is the whole recording's, and `dataset` what it was
    read with.
    """

    def __init__(
        self, rig: Rig, imu: ImuSamples, dataset: DatasetSettings = remedies.AS_RECORDED
    ) -> None:
        self.done = not rig.cameras
        self._rig, self.imu, self._dataset = rig, imu, dataset
        self._counts, self._last_ns = FeatureCounts(), 0
        if rig.cameras:
            self._turns = CameraTurns(rig.cameras[0].model, _SPAN_S)

    def add(self, frame: TrackedFrame) -> list[Finding]:
        """The verdict, for the one frame that completes it; otherwise nothing."""
        return self.verdict() if not self.done and self.collect(frame) else []

    def verdict(self) -> list[Finding]:
        """After a frame that ends a span. Nothing, unless a trial is due and settles it."""
        if len(self._turns) not in _TRIALS:
            return []
        findings, settled = self._judge()
        self.done = settled or len(self._turns) == _TRIALS[-1]
        return findings if self.done else []

    def findings(self) -> list[Finding]:
        """What can be said now: for when the frames end, or the estimator fails, first."""
        return self._judge()[0]

    def collect(self, frame: TrackedFrame) -> bool:
        """Take a frame without judging. True if it ends a span that is kept."""
        if self.done or (frame.exposed is not None and 0 not in frame.exposed):
            return False
        own = frame.camera == 0
        self._counts.add_frame(int(np.bincount(frame.camera, minlength=1).max()))
        self._last_ns = frame.t_ns
        is_full = len(self._turns) == _TRIALS[-1]
        return not is_full and self._turns.add(frame.t_ns, frame.track_id[own], frame.uv_px[own])

    def _judge(self) -> tuple[list[Finding], bool]:
        """The findings, and whether they are settled."""
        imu, t_s = self._watched_imu()
        findings = [self._counts.finding(self._turns, _SPAN_S)]
        if len(imu) < 2:
            evidence = "No IMU sample is near the frames."
            return [*findings, Finding("warning", CHECK, evidence, "Compare their clocks.")], False
        gyro, accel = RunningIntegral(t_s, imu.gyro_rad_s), RunningIntegral(t_s, imu.accel_m_s2)
        covered_s = max(t_s[0], 0.0), min(t_s[-1], (self._last_ns - self._turns.first_ns) * 1e-9)
        findings += excitation_findings(gyro, accel, covered_s, stereo=len(self._rig.cameras) > 1)
        R_body_cam = self._rig.cameras[0].T_body_cam[:3, :3]
        spans_s, camera_rad_s = self._turns.rates(gyro, R_body_cam)
        agreement, settled = compare(
            gyro, accel, spans_s, camera_rad_s @ R_body_cam.T, self._rig, self._dataset
        )
        return findings + agreement, settled

    def _watched_imu(self) -> tuple[ImuSamples, np.ndarray]:
        """The samples within reach of the frames so far, and their times from the first frame."""
        offset_ns, reach_ns = round(self._rig.time_offset_s * 1e9), round(FAR_REACH_S * 1e9)
        ends_ns = [
            self._turns.first_ns + offset_ns - reach_ns,
            self._last_ns + offset_ns + reach_ns,
        ]
        imu = self.imu[slice(*np.searchsorted(self.imu.t_ns, ends_ns))]
        return imu, (imu.t_ns - (self._turns.first_ns + offset_ns)) * 1e-9
