"""Faults that show only in a trial: the first frames are run again with the fault undone."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding, fit, picture, remedies
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.graph.calibration import corrections
from vio_gtsam._estimator.results import Status
from vio_gtsam._pipeline.stream.tracking import FrontEnd, in_full_pixels
from vio_gtsam.sensors import ImageFrame, ImuSamples, TrackedFrame

MOST_FRAMES = 1200  # of the first, which are kept for trials
_EXCHANGED_FRAMES = 20
_CAMERAS_ALONE = {"gnss.enabled": False, "wheels.enabled": False, "motion.model": "free"}


def picture_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame]
) -> list[Finding]:
    if not (rig := recording.rig).cameras:
        return []
    findings = [picture.fixed_spots_finding(frames, rig)]
    if picture.is_stereo_pair(rig):
        in_front, behind = picture.stereo_shares(frames, rig)
        is_doubtful = recording.has_images and in_front < picture.LEAST_STEREO_SHARE
        exchanged = _with_images_exchanged(recording, config) if is_doubtful else []
        if_exchanged = picture.stereo_shares(exchanged, rig)[0]
        findings.append(picture.stereo_finding(in_front, behind, if_exchanged))
    return findings


def sign_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame], others: list[Finding]
) -> list[Finding]:
    """For frames that did not fit. Gravity alone does not tell the accelerometer's sign."""
    if any(map(fit.spoils_accelerometer, others)):  # it is then so noisy that either sign may fit
        return []
    negated = replace(recording.imu, accel_m_s2=-recording.imu.accel_m_s2)
    if not _fits(_tried(recording, config, frames, negated)):
        return []
    if _fits(_tried(recording, config, frames, recording.imu)):
        return []
    evidence = "The tracks agree with the IMU only if the accelerometer has the opposite sign."
    return [Finding("error", "accelerometer sign", evidence, remedies.negate_accel(config.dataset))]


def estimator_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame], others: list[Finding]
) -> list[Finding]:
    """What a run would find on these frames."""
    estimator = _tried(recording, config, frames, recording.imu)
    if not _fits(estimator) and (findings := sign_findings(recording, config, frames, others)):
        return findings
    if estimator is None:
        evidence = "A trial run did not start, or lost track."
        return [Finding("warning", fit.CHECK, evidence, "`vio-gtsam run` says where and why.")]
    remedy = "A run corrects this by itself, and writes what it found to its calibration folder."
    corrected = corrections(estimator.calibration(), recording.rig)
    return [
        *(
            Finding("warning", part, f"{evidence}.", remedy)
            for part, evidence in corrected.items()
            if part != "time offset"  # the gyro has told that already
        ),
        fit.fit_finding(estimator.verdict, others, config.factors.visual),
    ]


def _tried(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame], imu: ImuSamples
) -> Estimator | None:
    """None if it never starts, or is lost."""
    cold = config.initialization.model_copy(update={"method": "auto"})
    config = in_full_pixels(config.model_copy(update={"initialization": cold}), recording.rig)
    estimator = Estimator(recording.rig, load_config(config, _CAMERAS_ALONE))
    estimator.imu.add(imu)
    is_lost = any(estimator.add_frame(frame).status is Status.LOST for frame in frames)
    return None if is_lost or not estimator.window else estimator


def _fits(estimator: Estimator | None) -> bool:
    return estimator is not None and not estimator.verdict.misfit


def _with_images_exchanged(recording: Recording, config: Config) -> list[TrackedFrame]:
    front_end, tracked = FrontEnd(recording.rig, config.frontend), []
    for frame in islice(recording.frames(), _EXCHANGED_FRAMES):
        if isinstance(frame, ImageFrame) and len(frame.images) == 2:
            first, second = frame.images
            if first is not None and second is not None and first.shape == second.shape:
                exchanged = ImageFrame(frame.t_ns, (second, first))
                tracked.append(front_end.seen(exchanged, recording.imu).tracks)
    return tracked
