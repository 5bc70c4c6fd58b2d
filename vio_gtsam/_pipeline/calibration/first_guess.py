"""A rough camera for a recording that has no calibration, from how its image turns."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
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
from vio_gtsam._diagnosis import act_on, quick_findings
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._estimator.turns.camera import CameraTurns
from vio_gtsam._estimator.turns.gyro import GyroAlignment, RunningIntegral, align
from vio_gtsam._estimator.turns.lens import PlainLens, fitted_lens
from vio_gtsam._geometry import transform
from vio_gtsam._mapping.results import Progress
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._pipeline.stream.tracking import seen_frames
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.sensors import Camera, ImuNoise, Rig, TrackedFrame

_log = logging.getLogger("vio_gtsam")
_TYPICAL_NOISE = ImuNoise(2e-4, 2e-3, 2e-5, 3e-3)
_ANY_SIZE_PX = 640, 480
_FIRST_FOCAL = {RadialTangential: 0.8, Equidistant: 0.4}  # in lengths of the image's longer side
_MOST_CAMERAS = 8
_SPAN_S, _REACH_S = 0.1, 0.5
_ENOUGH_SPANS, _FEWEST_SPANS = 150, 20
_ZOOMS = 1.0, 2.0, 1.0  # each fit starts from the best focal length so far, times one of these
_MOST_UNEXPLAINED_SHARE, _MAX_ROTATION_SIGMA_RAD = 0.3, np.radians(5)
TURN = "Film a textured scene, and turn the rig back and forth about all three axes."


class _Guess(NamedTuple):
    model: PlainLens
    fit: GyroAlignment

    def misfit(self) -> float:
        """The share of the image's turning that the gyro, at its own scale, does not explain."""
        share = self.fit.misfits_rad_s(self.fit.rotation) / self.fit.turning_rad_s
        return float(np.hypot(share, self.fit.gain - 1))


def recorded_cameras(config: Config) -> tuple[int, ...]:
    """Those that the settings choose, or else as many as the recording has, from 0 on."""
    if config.dataset.cameras:
        return config.dataset.cameras
    rig = _typical_rig(RadialTangential, _ANY_SIZE_PX)
    many = replace(rig, cameras=rig.cameras * _MOST_CAMERAS)
    with _unlogged():
        found = _read(load_config(config, {"depth.enabled": False}), many)
    return tuple(range(len(found.rig.cameras)))


def guessed_recording(
    config: Config, lens: type[PlainLens], camera: int, progress: Progress
) -> Recording:
    """With this camera alone."""
    recording = _uncalibrated(config, lens, camera)
    findings = quick_findings(recording, config.dataset)
    act_on([each for each in findings if each.severity == "error"])  # the run gives the rest
    return replace(recording, rig=_first_guess(recording, config, progress))


def read_with(config: Config, rig: Rig, cameras: Sequence[int]) -> Recording:
    """The recording's `cameras`, as the rig's."""
    known = dict(zip(cameras, rig.cameras, strict=True))
    count = max(max(cameras) + 1, len(config.dataset.topics.cameras or ()))
    chain = tuple(known.get(index, rig.cameras[0]) for index in range(count))
    chosen = load_config(config, {"dataset.cameras": list(cameras)})
    return _read(chosen, replace(rig, cameras=chain))


def _read(config: Config, rig: Rig) -> Recording:
    with TemporaryDirectory() as folder:
        write_kalibr(rig, Path(folder))
        return load_recording(load_config(config, {"dataset.calibration": folder}))


@contextmanager
def _unlogged() -> Iterator[None]:
    """What a reading with a made-up rig has to say is either wrong, or said again later."""

    def nothing(record: logging.LogRecord) -> bool:
        return False

    _log.addFilter(nothing)
    try:
        yield
    finally:
        _log.removeFilter(nothing)


def _typical_rig(lens: type[PlainLens], size_px: tuple[int, int]) -> Rig:
    focal_px, centre_px = _FIRST_FOCAL[lens] * max(size_px), (np.array(size_px) - 1) / 2
    camera = Camera(lens(size_px, focal_px, focal_px, *centre_px.tolist()), np.eye(4))
    return Rig((camera,), _TYPICAL_NOISE)


def _uncalibrated(config: Config, lens: type[PlainLens], camera: int) -> Recording:
    """The recording, read with a camera that has nothing right but the size of its images."""
    size_px = _ANY_SIZE_PX
    with _unlogged():
        without_depth = load_config(config, {"depth.enabled": False})
        recording = read_with(without_depth, _typical_rig(lens, size_px), [camera])
    if not recording.has_images:
        raise InputError(
            f"{recording.name} holds tracks and no calibration, so the size of its images is not "
            "known. Give a rough one, with --set dataset.calibration=FILE"
        )
    try:
        next(recording.frames(), None)
    except ImageSizeError as error:
        size_px = error.size_px
    return read_with(config, _typical_rig(lens, size_px), [camera])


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
            f"within {_REACH_S:g} s (dataset.time_offset_s), and dataset.imu_axes. {TURN}"
        )
    if fit.sigmas()[0] > _MAX_ROTATION_SIGMA_RAD:
        raise EstimationError(f"{recording.name} turns about one axis only. {TURN}")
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
            f"The image of {recording.name} moves for only {len(turns) * _SPAN_S:.1f} s. {TURN}"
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
        raise EstimationError(f"The image of {recording.name} turns too slowly. {TURN}")
    t_s = (imu.t_ns - turns.first_ns) * 1e-9 - recording.rig.time_offset_s
    return turns, RunningIntegral(t_s, imu.gyro_rad_s)
