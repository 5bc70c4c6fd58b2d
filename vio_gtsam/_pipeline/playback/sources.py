"""The recording that a configuration names, and the true first state for studies."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from vio_gtsam._config.loading import SIMULATION, changed_settings
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._evaluation.association import interpolate
from vio_gtsam._text.reads import noting_reads
from vio_gtsam.sensors import ImageFrame, State, TrackedFrame, Trajectory

_log = logging.getLogger("vio_gtsam")
_SIMULATION_INPUTS = {"path", "calibration", "groundtruth"}


def load_recording(config: Config) -> Recording:
    if config.dataset.path is None:
        raise InputError(
            "The configuration names no recording. Set dataset.path to a folder or file, to v101 "
            "(a real sample) or to sim (a simulation)."
        )
    if config.dataset.path == SIMULATION:
        recording = _from_first_frame(simulated_recording(config))
    else:
        from vio_gtsam._datasets.loading import open_recording

        recording = open_recording(config.dataset, config.gnss, config.wheels, config.depth)
        _warn_of_ignored(config, "simulation", "it applies to `sim` only")
    if not recording.has_images:
        _warn_of_ignored(config, "frontend", f"{recording.name} holds tracks, not images")
    return recording


def _warn_of_ignored(config: Config, section: str, reason: str) -> None:
    for key in changed_settings(config):
        if key.startswith(f"{section}."):
            _log.warning("%s is ignored: %s.", key, reason)


def simulated_recording(config: Config) -> Recording:
    """`dataset.calibration` is the rig, and `dataset.groundtruth` the path, if they are given."""
    from vio_gtsam._datasets.calibration import read_rig
    from vio_gtsam._datasets.trajectories import read_trajectory
    from vio_gtsam._simulation.simulator import simulate

    dataset = config.dataset
    if unused := dataset.model_dump(exclude_defaults=True, exclude=_SIMULATION_INPUTS):
        raise InputError(
            f"dataset.{next(iter(unused))} does not apply to a simulation. Use the simulation.* "
            "settings, or write the recording with `vio-gtsam simulate` and run that."
        )
    with noting_reads() as reads:
        rig = read_rig(dataset.calibration) if dataset.calibration else None
        path = read_trajectory(dataset.groundtruth) if dataset.groundtruth else None
    sensors = {name: getattr(config, name).enabled for name in ("gnss", "wheels", "depth")}
    return replace(simulate(config.simulation, rig, path, **sensors), files=frozenset(reads.opened))


def _from_first_frame(recording: Recording) -> Recording:
    """As a recording on disk is read, so that a simulation runs alike from memory and from disk."""
    first_ns = int(recording.frame_t_ns[0]) + round(recording.rig.time_offset_s * 1e9)
    return replace(recording, imu=recording.imu.spanning(first_ns, int(recording.imu.t_ns[-1])))


def starting_truth(recording: Recording) -> Trajectory:
    """The ground truth, with velocities and biases filled in, for a run that starts from it."""
    truth = recording.groundtruth
    if truth is None or len(truth) < 2:
        raise InputError(
            f"initialization.method is groundtruth, but {recording.name} has none. "
            "Set dataset.groundtruth, or use initialization.method: auto."
        )
    if not interpolate(truth, recording.frame_t_ns)[1].any():
        raise InputError(
            f"initialization.method is groundtruth, but that of {recording.name} covers none of "
            "its frames. Check dataset.groundtruth, or use initialization.method: auto."
        )
    if truth.v_world_m_s is not None:
        return truth
    t_s = (truth.t_ns - truth.t_ns[0]) / 1e9
    return replace(truth, v_world_m_s=np.gradient(truth.T_world_body[:, :3, 3], t_s, axis=0))


def true_state(truth: Trajectory, t_ns: int) -> State | None:
    """At a frame's own stamp, as in scoring; None if not known there. Unknown biases are zero."""
    at, served = interpolate(truth, np.array([t_ns]))
    return at.state_at(0) if served[0] else None


def from_the_truth(
    truth: Trajectory, recording: Recording, measurements: Iterator[Any]
) -> tuple[State, Iterator[Any]]:
    """The first frame's true state, and the measurements without the frames that have none."""
    first_ns, earlier = recording.imu.t_ns[0] - round(recording.rig.time_offset_s * 1e9), []
    if not recording.rig.cameras and (state := true_state(truth, int(recording.frame_t_ns[0]))):
        return state, measurements
    for each in measurements:
        if not isinstance(each, TrackedFrame | ImageFrame):
            earlier.append(each)
        elif each.t_ns >= first_ns and (state := true_state(truth, each.t_ns)):
            return state, chain(earlier, [each], measurements)
    raise EstimationError(f"No frame of {recording.name} that has ground truth could be used.")
