"""A calibration from an ordinary recording: a first guess, the odometry, then the refinement."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.images import ImageSizeError
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.source import NoCalibrationError
from vio_gtsam._diagnosis import act_on, quick_findings
from vio_gtsam._drafts import replacing
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.turns.camera import CameraTurns
from vio_gtsam._estimator.turns.gyro import GyroAlignment, RunningIntegral, align
from vio_gtsam._estimator.turns.lens import PlainLens, fitted_lens
from vio_gtsam._geometry import transform
from vio_gtsam._mapping.refinement import refine
from vio_gtsam._mapping.results import Progress
from vio_gtsam._pipeline.outputs.files import check_writable, protect
from vio_gtsam._pipeline.playback.playback import Playback, Watcher
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._pipeline.stream.tracking import seen_frames
from vio_gtsam._timings import Timings
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.sensors import Camera, ImuNoise, Rig, TrackedFrame

_log = logging.getLogger("vio_gtsam")
_FILES = "camchain-imucam.yaml", "imu.yaml"
_PARTS = "extrinsics", "readout", "intrinsics"  # `auto` would hold these unless they were far off
_TYPICAL_NOISE = ImuNoise(2e-4, 2e-3, 2e-5, 3e-3)
_ANY_SIZE_PX = 640, 480
_FIRST_FOCAL = {RadialTangential: 0.8, Equidistant: 0.4}  # in lengths of the image's longer side
_GUESS_SIGMA = 0.03  # of the first guess's bearings, in radians
_SPAN_S, _REACH_S = 0.1, 0.5
_ENOUGH_SPANS, _FEWEST_SPANS = 150, 20
_ZOOMS = 1.0, 2.0, 1.0  # each fit starts from the best focal length so far, times one of these
_MOST_UNEXPLAINED_SHARE, _MAX_ROTATION_SIGMA_RAD = 0.3, np.radians(5)
_TURN = "Film a textured scene, and turn the rig back and forth about all three axes."


class _Guess(NamedTuple):
    model: PlainLens
    fit: GyroAlignment

    def misfit(self) -> float:
        """The share of the image's turning that the gyro, at its own scale, does not explain."""
        share = self.fit.misfits_rad_s(self.fit.rotation) / self.fit.turning_rad_s
        return float(np.hypot(share, self.fit.gain - 1))


def calibrate(
    config: Config,
    out: Path,
    *,
    is_fisheye: bool = False,
    overwrite: bool = False,
    watchers: Sequence[Watcher] = (),
    progress: Progress = lambda *_: None,
) -> CalibrationEstimate:
    """Writes Kalibr's two files. `is_fisheye` chooses the model where there is no calibration."""
    check_writable(out, _FILES, config, overwrite)
    names = [f"estimate_{part}" for part in _PARTS]
    changes: dict[str, object] = {
        f"calibration.{name}": True for name in names if getattr(config.calibration, name) == "auto"
    }
    try:
        recording = load_recording(config)
        if is_fisheye:
            _log.warning("--fisheye is ignored: the recording's calibration names its model.")
    except NoCalibrationError:
        recording = _uncalibrated(config, Equidistant if is_fisheye else RadialTangential)
        findings = quick_findings(recording, config.dataset)
        act_on([each for each in findings if each.severity == "error"])  # the run gives the rest
        recording = replace(recording, rig=_first_guess(recording, config, progress))
        changes["priors.intrinsics_px"] = _GUESS_SIGMA * recording.rig.cameras[0].model.focal_px
    protect(recording.files, out, _FILES)

    config = load_config(config, changes | {"mapping.enabled": True})
    playback = Playback(recording, config, Timings())
    playback.play(watchers)
    assert playback.mapping
    try:
        refinement = refine(playback.mapping.mapper, config, progress, with_sigmas=True)
    except EstimationError as error:
        raise EstimationError(f"{recording.name} gives no calibration: {error}. {_TURN}") from error
    if not refinement.has_converged:
        _log.warning("The refinement had not converged, so the sigmas may be too small.")
    if any(event.kind == "lost" for event in playback.history.events):
        _log.warning("Tracking was lost on the way. Calibrate again from these files to confirm.")
    estimate = refinement.calibration
    assert estimate
    estimate = replace(
        estimate, rig=replace(estimate.rig, imu=estimate.imu_noise or estimate.rig.imu)
    )
    with replacing(out) as draft:
        write_kalibr(estimate.rig, draft)
    return estimate


def _uncalibrated(config: Config, lens: type[PlainLens]) -> Recording:
    """The recording, read with a camera that has nothing right but the size of its images."""

    def read(size_px: tuple[int, int]) -> Recording:
        focal_px, centre_px = _FIRST_FOCAL[lens] * max(size_px), (np.array(size_px) - 1) / 2
        camera = Camera(lens(size_px, focal_px, focal_px, *centre_px.tolist()), np.eye(4))
        with TemporaryDirectory() as folder:
            write_kalibr(Rig((camera,), _TYPICAL_NOISE), Path(folder))
            return load_recording(load_config(config, {"dataset.calibration": folder}))

    recording = read(_ANY_SIZE_PX)
    if not recording.has_images:
        raise InputError(
            f"{recording.name} holds tracks and no calibration, so the size of its images is not "
            "known. Give a rough one, with --set dataset.calibration=FILE"
        )
    try:
        next(recording.frames(), None)
    except ImageSizeError as error:
        return read(error.size_px)
    return recording


def _first_guess(recording: Recording, config: Config, progress: Progress) -> Rig:
    """The focal length, rotation and time offset with which the image turns as the gyro does."""
    rig, frames = recording.rig, _turning_frames(recording, config, progress)
    typical = rig.cameras[0].model
    assert isinstance(typical, PlainLens)
    turns, gyro = _turns(recording, frames, typical)
    spans_s, uv_px = turns.unsolved()

    def aligned(model: PlainLens, R_body_cam: np.ndarray) -> _Guess:
        fit = align(gyro, *_turns(recording, frames, model)[0].rates(gyro, R_body_cam), _REACH_S)
        return _Guess(model, fit)

    # The fit has local minima, and rough stamps bias it. So the turns judge between several.
    guesses = [aligned(typical, np.eye(3))]
    for step, zoom in enumerate(_ZOOMS):
        progress("seeking the focal length", step, len(_ZOOMS))
        model, fit = min(guesses, key=_Guess.misfit)
        start = replace(typical, fx=zoom * model.fx, fy=zoom * model.fy)
        fitted = fitted_lens(start, fit.rotation.T, gyro, spans_s + fit.delay_s, uv_px)
        guesses.append(aligned(*fitted))
    model, fit = best = min(guesses, key=_Guess.misfit)
    camera, unexplained = Camera(model, transform(fit.rotation.T, np.zeros(3))), best.misfit()
    if unexplained > _MOST_UNEXPLAINED_SHARE:
        raise EstimationError(
            f"No focal length and rotation make the image of {recording.name} turn as the gyro "
            f"does: {unexplained:.0%} of the turning is left over. Check that the clocks are "
            f"within {_REACH_S:g} s (dataset.time_offset_s), and dataset.imu_axes. {_TURN}"
        )
    if fit.sigmas()[0] > _MAX_ROTATION_SIGMA_RAD:
        raise EstimationError(f"{recording.name} turns about one axis only. {_TURN}")
    offset_s = rig.time_offset_s + fit.delay_s
    focal_px = camera.model.focal_px
    _log.info("First guess: focal length %.0f px, time offset %.0f ms.", focal_px, 1e3 * offset_s)
    return replace(rig, cameras=(camera,), time_offset_s=offset_s, has_extrinsics=False)


def _turning_frames(recording: Recording, config: Config, progress: Progress) -> list[TrackedFrame]:
    """From the start, until the image has moved for long enough."""
    turns, frames = CameraTurns(recording.rig.cameras[0].model, _SPAN_S), []
    # The gyro cannot guide the tracker before its axes are known.
    with closing(seen_frames(replace(recording, imu=recording.imu[:0]), config.frontend)) as seen:
        for tracks, *_ in seen:
            frames.append(tracks)
            turns.add(tracks.t_ns, tracks.track_id, tracks.uv_px)
            progress("watching the image turn", len(turns), _ENOUGH_SPANS)
            if len(turns) >= _ENOUGH_SPANS:
                break
    if len(turns) < _FEWEST_SPANS:
        raise EstimationError(
            f"The image of {recording.name} moves for only {len(turns) * _SPAN_S:.1f} s. {_TURN}"
        )
    return frames


def _turns(
    recording: Recording, frames: list[TrackedFrame], model: PlainLens
) -> tuple[CameraTurns, RunningIntegral]:
    """The image's spans, and the gyro on their clock."""
    turns, imu = CameraTurns(model, _SPAN_S), recording.imu
    for frame in frames:
        turns.add(frame.t_ns, frame.track_id, frame.uv_px)
    if not len(turns):
        raise EstimationError(f"The image of {recording.name} turns too slowly. {_TURN}")
    t_s = (imu.t_ns - turns.first_ns) * 1e-9 - recording.rig.time_offset_s
    return turns, RunningIntegral(t_s, imu.gyro_rad_s)
