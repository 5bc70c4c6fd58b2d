"""The checks that every run makes of its input."""

import logging
from collections import deque
from collections.abc import Iterable

from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding, motion_findings, quick_findings
from vio_gtsam._errors import InputError
from vio_gtsam._sensors.measurements import TrackedFrame

_log = logging.getLogger("vio_gtsam")
_FRAMES_COMPARED = 200


class Inspection:
    """An error among the findings raises InputError, with its evidence and remedy."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._recent: deque[TrackedFrame] = deque(maxlen=_FRAMES_COMPARED)
        self._frames = self._frames_when_checked = 0
        self._warned_of: set[str] = set()

    def check_recording(self) -> None:
        self._report(quick_findings(self._recording))

    def add(self, frame: TrackedFrame) -> None:
        self._recent.append(frame)
        self._frames += 1
        if self._frames == min(_FRAMES_COMPARED, len(self._recording.frame_t_ns)):
            self.check_motion()

    def check_motion(self) -> None:
        """Compares the gyro with the latest frames: early in each run, and when one goes wrong."""
        if self._frames > self._frames_when_checked:
            self._frames_when_checked = self._frames
            recording = self._recording
            self._report(motion_findings(recording.rig, recording.imu, list(self._recent)))

    def _report(self, findings: Iterable[Finding]) -> None:
        errors = []
        for finding in findings:
            text = f"{finding.evidence} {finding.remedy}".strip()
            if finding.severity == "error":
                errors.append(text)
            elif finding.severity == "warning" and finding.check not in self._warned_of:
                self._warned_of.add(finding.check)
                _log.warning("%s", text)
        if errors:
            raise InputError(f"{self._recording.name}: " + "\n".join(errors))
