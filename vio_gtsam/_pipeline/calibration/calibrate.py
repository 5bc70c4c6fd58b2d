"""A calibration from an ordinary recording: a first guess, the odometry, then the refinement."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.source import NoCalibrationError
from vio_gtsam._drafts import replacing
from vio_gtsam._errors import EstimationError
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate, Parameter
from vio_gtsam._estimator.turns.lens import PlainLens
from vio_gtsam._geometry import transform, unit
from vio_gtsam._mapping.refinement import refine
from vio_gtsam._mapping.results import Progress
from vio_gtsam._pipeline.calibration import first_guess
from vio_gtsam._pipeline.outputs.files import check_writable, protect
from vio_gtsam._pipeline.playback.aid_trial import aid_parameters
from vio_gtsam._pipeline.playback.playback import Playback, Watcher
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._timings import Timings
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.sensors import Rig

_log = logging.getLogger("vio_gtsam")
_VEHICLE_FILE = "vehicle.yaml"
_FILES = "camchain-imucam.yaml", "imu.yaml", _VEHICLE_FILE
_PARTS = "extrinsics", "readout", "intrinsics"  # `auto` would hold these unless they were far off
_GUESS_SIGMA = 0.03  # of the first guess's bearings, in radians
_KNOWN_ANTENNA_M = 0.3
_CAMERA_ALONE = {f"{name}.enabled": False for name in ("gnss", "wheels", "depth")}


class Calibrated(NamedTuple):
    estimate: CalibrationEstimate
    aids: list[Parameter]  # of the receiver and the wheels
    up_body: np.ndarray  # (3,) the mean vertical


def calibrate(
    config: Config,
    out: Path,
    *,
    is_fisheye: bool = False,
    overwrite: bool = False,
    watchers: Sequence[Watcher] = (),
    progress: Progress = lambda *_: None,
) -> Calibrated:
    """Writes Kalibr's two files. `is_fisheye` chooses the model where there is no calibration."""
    check_writable(out, _FILES, config, overwrite)
    names = [f"estimate_{part}" for part in _PARTS]
    freed = {f"calibration.{n}": True for n in names if getattr(config.calibration, n) == "auto"}
    config = load_config(config, freed)
    try:
        recording = load_recording(config)
        if is_fisheye:
            _log.warning("--fisheye is ignored: the recording's calibration names its model.")
    except NoCalibrationError:
        lens = Equidistant if is_fisheye else RadialTangential
        recording, config = _guessed(config, lens, watchers, progress)
    protect(recording.files, out, _FILES)
    found = _refined(recording, config, watchers, progress)
    with replacing(out, _FILES) as draft:
        write_kalibr(found.estimate.rig, draft)
        if settings := _vehicle_settings(found.aids, found.up_body):
            text = yaml.safe_dump(settings, default_flow_style=None)
            (draft / _VEHICLE_FILE).write_text(f"# First guesses, for --preset.\n{text}")
    return found


def _guessed(
    config: Config, lens: type[PlainLens], watchers: Sequence[Watcher], progress: Progress
) -> tuple[Recording, Config]:
    """Several cameras are first calibrated one by one, which also places them among each other."""
    cameras = first_guess.recorded_cameras(config)
    if len(cameras) == 1:
        return _roughly(config, lens, cameras[0], progress)
    rigs, alone = [], load_config(config, _CAMERA_ALONE)
    for camera in cameras:
        _log.info("Calibrating camera %d alone.", camera)
        rigs.append(
            _refined(*_roughly(alone, lens, camera, progress), watchers, progress).estimate.rig
        )
    return first_guess.read_with(config, _joined(rigs), cameras), config


def _roughly(
    config: Config, lens: type[PlainLens], camera: int, progress: Progress
) -> tuple[Recording, Config]:
    recording = first_guess.guessed_recording(config, lens, camera, progress)
    sigma_px = _GUESS_SIGMA * recording.rig.cameras[0].model.focal_px
    return recording, load_config(config, {"priors.intrinsics_px": sigma_px})


def _joined(rigs: list[Rig]) -> Rig:
    first = rigs[0]
    cameras = (
        replace(
            rig.cameras[0],
            extra_offset_s=rig.time_offset_s - first.time_offset_s,
            readout_s=rig.readout_s,
        )
        for rig in rigs
    )
    return replace(first, cameras=tuple(cameras))


def _refined(
    recording: Recording, config: Config, watchers: Sequence[Watcher], progress: Progress
) -> Calibrated:
    config = load_config(config, {"mapping.enabled": bool(recording.rig.cameras)})
    playback = Playback(recording, config, Timings())
    playback.play(watchers)
    estimate = online = playback.estimator.calibration()
    if playback.mapping:
        try:
            refinement = refine(playback.mapping.mapper, config, progress, with_sigmas=True)
        except EstimationError as error:
            raise EstimationError(
                f"{recording.name} gives no calibration: {error}. {first_guess.TURN}"
            ) from error
        if not refinement.has_converged:
            _log.warning("The refinement had not converged, so the sigmas may be too small.")
        assert refinement.calibration
        estimate = refinement.calibration
    if any(event.kind == "lost" for event in playback.history.events):
        _log.warning("Tracking was lost on the way. Calibrate again from these files to confirm.")
    rig = replace(estimate.rig, imu=estimate.imu_noise or estimate.rig.imu)
    up_body = playback.history.trajectory().T_world_body[:, 2, :3].mean(axis=0)
    return Calibrated(replace(estimate, rig=rig), aid_parameters(online), up_body)


def _vehicle_settings(aids: list[Parameter], up_body: np.ndarray) -> dict[str, dict[str, list]]:
    """The wheels' roll about the direction of travel is not estimated, and is taken as level."""
    values, settings = {each.name: each.values for each in aids}, {}
    # A run trusts a given antenna more than none, so one that is little known would mislead it.
    if any(each.name == "antenna" and each.sigmas.max() < _KNOWN_ANTENNA_M for each in aids):
        settings["gnss"] = {"antenna_m": values["antenna"].round(3).tolist()}
    if "axle" in values:
        forward = unit(values["direction of travel"])
        left = unit(np.cross(up_body, forward))
        T = transform(np.column_stack([forward, left, np.cross(forward, left)]), values["axle"])
        settings["wheels"] = {"T_imu_wheels": T.round(6).tolist()}
    return settings
