"""Faults that show only in a trial: the first frames are run again with the fault undone."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding, depth, fit, picture, remedies, steadiness
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.graph.calibration import corrections
from vio_gtsam._estimator.results import Status
from vio_gtsam._estimator.verdict import Verdict
from vio_gtsam._pipeline.stream.tracking import FrontEnd, in_full_pixels
from vio_gtsam.sensors import ImageFrame, TrackedFrame

MOST_FRAMES = 1200  # of the first, which are kept for trials
_EXCHANGED_FRAMES = 20
_MOVING_M_S, _AGREEING, _CLEAR_LEAD = 0.1, 0.6, 1.5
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


def cause_findings(
    recording: Recording,
    config: Config,
    frames: Sequence[TrackedFrame],
    others: list[Finding],
    verdict: Verdict | None,
) -> list[Finding]:
    """What may be behind a run's troubles, if it had any. One that failed has no `verdict`."""
    if not recording.rig.cameras or (verdict and not verdict.is_troubled):
        return []
    findings = steadiness.steadiness_findings(frames, recording.imu, recording.rig)
    if any(frame.depth_m is not None for frame in frames):
        ratios = _Trial(recording, config, frames, uses_depth=False).depth_ratios
        findings += depth.unit_findings(ratios, config.depth.unit_m)
    is_explained = any(finding.severity != "ok" for finding in findings)
    if is_explained or (verdict and not verdict.losses and not verdict.misfit):
        return findings
    return findings + _sign_findings(recording, config, frames, others)


def estimator_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame], others: list[Finding]
) -> list[Finding]:
    """What a run would find on these frames."""
    trial = _Trial(recording, config, frames)
    verdict = trial.estimator.verdict
    causes = cause_findings(recording, config, frames, others, verdict if trial.held else None)
    if any(finding.severity != "ok" for finding in causes):
        return causes
    if not trial.held:
        evidence = "A trial run did not start, or lost track."
        return [Finding("warning", fit.CHECK, evidence, "`vio-gtsam run` says where and why.")]
    remedy = "A run corrects this by itself, and writes what it found to its calibration folder."
    corrected = corrections(trial.estimator.calibration(), recording.rig)
    return [
        *causes,
        *(
            Finding("warning", part, f"{evidence}.", remedy)
            for part, evidence in corrected.items()
            if part != "time offset"  # the gyro has told that already
        ),
        fit.fit_finding(verdict, others, config.factors.visual),
    ]


def _sign_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame], others: list[Finding]
) -> list[Finding]:
    """Gravity alone does not tell the accelerometer's sign, and at rest either sign fits."""
    if any(map(fit.spoils_accelerometer, others)):  # it is then so noisy that either sign may fit
        return []
    imu = replace(recording.imu, accel_m_s2=-recording.imu.accel_m_s2)
    negated = _Trial(replace(recording, imu=imu), config, frames)
    if not negated.fits:
        return []
    given = _Trial(recording, config, frames)
    if given.fits or negated.agreeing <= _CLEAR_LEAD * given.agreeing:
        return []
    evidence = "The tracks agree with the IMU only if the accelerometer has the opposite sign."
    return [Finding("error", "accelerometer sign", evidence, remedies.negate_accel(config.dataset))]


class _Trial:
    """A cold run on the cameras and the IMU, up to its first loss."""

    def __init__(
        self,
        recording: Recording,
        config: Config,
        frames: Sequence[TrackedFrame],
        uses_depth: bool = True,
    ) -> None:
        rig, cold = recording.rig, config.initialization.model_copy(update={"method": "auto"})
        config = in_full_pixels(config.model_copy(update={"initialization": cold}), rig)
        self.estimator = estimator = Estimator(rig, load_config(config, _CAMERAS_ALONE))
        self.agreeing = 0  # keyframes in motion at which nearly all tracks fit
        self.depth_ratios: list[float] = []
        estimator.imu.add(recording.imu)
        landmarks = None  # the last keyframe's, until a frame with depths has been compared
        for frame in frames:
            estimate = estimator.add_frame(frame if uses_depth else replace(frame, depth_m=None))
            if estimate.status is Status.LOST:
                break
            if not (state := estimate.state):
                continue
            if estimate.is_keyframe:
                is_moving = np.linalg.norm(state.v_world_m_s) > _MOVING_M_S
                self.agreeing += bool(is_moving and estimate.inliers > _AGREEING * estimate.tracks)
                landmarks = None if uses_depth or estimate.doubt else estimator.landmarks()
            if landmarks and frame.depth_m is not None and (frame.depth_m > 0).any():
                self.depth_ratios += [depth.depth_ratio(frame, rig, state.T_world_body, landmarks)]
                landmarks = None
        self.held = estimator.window is not None
        self.fits = self.held and not estimator.verdict.misfit


def _with_images_exchanged(recording: Recording, config: Config) -> list[TrackedFrame]:
    front_end, tracked = FrontEnd(recording.rig, config.frontend), []
    for frame in islice(recording.frames(), _EXCHANGED_FRAMES):
        if isinstance(frame, ImageFrame) and len(frame.images) == 2:
            first, second = frame.images
            if first is not None and second is not None and first.shape == second.shape:
                exchanged = ImageFrame(frame.t_ns, (second, first))
                tracked.append(front_end.seen(exchanged, recording.imu).tracks)
    return tracked
