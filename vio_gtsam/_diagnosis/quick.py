"""The checks that read no frame, and take milliseconds."""

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis.calibration import calibration_findings
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._diagnosis.readings import reading_findings
from vio_gtsam._diagnosis.remedies import AS_RECORDED
from vio_gtsam._diagnosis.stamps import stamp_findings


def quick_findings(recording: Recording, dataset: DatasetSettings = AS_RECORDED) -> list[Finding]:
    """`dataset` is what the recording was read with; remedies take it into account."""
    samples, frames = len(recording.imu), len(recording.frame_t_ns)
    if min(samples, frames) < 2:
        evidence = f"There are {samples} IMU samples and {frames} frames in the chosen span."
        remedy = "Check dataset.start_s and dataset.duration_s, and that the two clocks overlap."
        return [Finding("error", "length", evidence, remedy)]
    return [
        *stamp_findings(recording, dataset),
        *reading_findings(recording.imu, dataset),
        *calibration_findings(recording.rig),
    ]
