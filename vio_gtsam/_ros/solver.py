"""The front end and the estimator, in a process of their own.

GTSAM holds Python's lock while it solves, so in a thread it would stall the IMU-rate output.
"""

import gc
import logging
import multiprocessing
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import EstimationError, VioError
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._estimator.sensors.imu.propagation import Anchor, Prediction
from vio_gtsam._pipeline.stream.clocks import SkippedFrame
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig

if TYPE_CHECKING:
    from vio_gtsam._pipeline.playback.history import RunResult
    from vio_gtsam._pipeline.stream.live import LivePlayback

_log = logging.getLogger("vio_gtsam")
_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
_ABANDON = signal.SIGUSR1
_LAST_WORDS_S = 10.0
_WARM_UP = SimulationSettings(duration_s=3, camera_rate_hz=10, stereo=True, images=True)
_AID_SECTIONS = "dataset", "gnss", "wheels", "motion", "depth"  # the warm-up is a plain flight


class Launch(NamedTuple):
    rig: Rig
    config: Config
    first_ns: int


class Request(NamedTuple):
    samples: ImuSamples | None
    skipped_ns: list[int]  # the stamps of the frames left out
    others: list[Any]  # readings, then a depth image and a frame if there are any
    reset: bool
    wants_landmarks: bool
    warnings: list[str]  # the node's own, for the run's folder


class Reply(NamedTuple):
    estimates: list[tuple[Estimate, Prediction | None]]  # the prediction has the twist
    anchor: Anchor | None
    T_map_world: np.ndarray | None
    landmarks_m: np.ndarray | None  # at keyframes
    awaits_imu: bool
    dropped: dict[str, int]  # by sensor


class SolverProcess:
    """The node's end. Each call raises what the process raised, and logs what it logged."""

    def __init__(self, config: Config, out: Path | None, overwrite: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, config, out, overwrite))
        # Ctrl-C reaches both processes, and this one decides when the other ends.
        handlers = {number: signal.signal(number, signal.SIG_IGN) for number in _STOP_SIGNALS}
        try:
            self._process.start()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        theirs.close()
        self.is_running = True

    def wait_until_ready(self, is_stopped: Callable[[], bool]) -> None:
        while not is_stopped():
            if self._pipe.poll(0.1) and not isinstance(self._receive(), logging.LogRecord):
                return

    def call(self, message: Launch | Request | None) -> Any:
        with suppress(ConnectionError):  # its last words say why
            self._pipe.send(message)
        while isinstance(answer := self._receive(), logging.LogRecord):
            pass
        return answer

    def finish(self) -> "RunResult | None":
        result, self.is_running = self.call(None), False
        return result

    def close(self) -> None:
        if self.is_running and self._process.pid and self._process.is_alive():
            os.kill(self._process.pid, _ABANDON)
        self._pipe.close()
        self._process.join(_LAST_WORDS_S)
        self._process.kill()

    def _receive(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join(_LAST_WORDS_S)
            status = self._process.exitcode
            answer = EstimationError(f"The estimator's process ended with the status {status}.")
        if isinstance(answer, VioError):
            self.is_running = False
            raise answer
        if isinstance(answer, logging.LogRecord):
            answer.is_relayed = True
            _log.handle(answer)
        return answer


def _serve(pipe: Connection, config: Config, out: Path | None, overwrite: bool) -> None:
    signal.signal(_ABANDON, signal.default_int_handler)
    relay = QueueHandler(SimpleNamespace(put_nowait=pipe.send))
    relay.addFilter(lambda record: not hasattr(record, "is_relayed"))
    relay.handleError = lambda record: None  # type: ignore[method-assign]  # the node has gone
    _log.setLevel(logging.ERROR)  # what the warm-up says is not about the user's rig
    _log.handlers = [relay]
    with suppress(KeyboardInterrupt, EOFError, ConnectionError):
        try:
            pipe.send(_run(pipe, config, out, overwrite))
        except VioError as error:
            pipe.send(error)


def _run(pipe: Connection, config: Config, out: Path | None, overwrite: bool) -> "RunResult | None":
    from vio_gtsam._pipeline.outputs.metrics import collected_warnings
    from vio_gtsam._pipeline.run import check_folder, play_into
    from vio_gtsam._pipeline.stream.live import LivePlayback

    def feed(playback: LivePlayback) -> None:
        pipe.send(None)
        with suppress(EOFError, ConnectionError):  # a killed node still leaves a whole folder
            while request := pipe.recv():
                pipe.send(_answer(request, playback))

    def playback_of(launch: Launch) -> LivePlayback:
        nothing = ImuSamples(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3)))
        first_ns, no_frames = np.array([launch.first_ns]), lambda: iter(())
        recording = Recording("ros", launch.rig, nothing, first_ns, no_frames, True, None)
        return LivePlayback(recording, launch.config, feed, recorded=out is not None)

    check_folder(out, config, overwrite)
    _warm_up(config)
    _log.setLevel(logging.INFO)
    gc.freeze()  # a collection that walks the libraries' objects would delay a frame
    pipe.send(None)
    if not (launch := pipe.recv()):
        return None
    if out is None:
        playback_of(launch).play(())
        return None
    check_folder(out, config, overwrite)  # the wait for the sensors may have been long
    with collected_warnings() as warnings:
        return play_into(out, playback_of(launch), warnings)


def _answer(request: Request, playback: "LivePlayback") -> Reply:
    intake, estimates = playback.intake, []
    for warning in request.warnings:
        _log.warning("%s", warning, extra={"is_relayed": True})
    if request.reset:
        intake.restart()
    if request.samples:
        estimates += intake.add(request.samples)
    for t_ns in request.skipped_ns:
        estimates += intake.add(SkippedFrame(t_ns))
    for measurement in request.others:
        estimates += intake.add(measurement)
    has_landmarks = request.wants_landmarks and any(each.is_keyframe for each in estimates)
    return Reply(
        [(estimate, intake.predict(estimate.t_ns)) for estimate in estimates],
        intake.anchor,
        playback.mapping.mapper.T_map_world if playback.mapping else None,
        playback.estimator.landmarks().p_world_m if has_landmarks else None,
        intake.driver.awaits_imu,
        intake.dropped,
    )


def _warm_up(config: Config) -> None:
    """A short simulated flight compiles or loads the kernels."""
    from vio_gtsam._pipeline.odometry import Odometry
    from vio_gtsam._simulation.simulator import simulate

    flight = simulate(_WARM_UP)
    plain = Config()
    unaided = config.model_copy(update={name: getattr(plain, name) for name in _AID_SECTIONS})
    odometry = Odometry(flight.rig, load_config(unaided, {"frontend.mask": None}))
    odometry.add_imu(flight.imu.t_ns, flight.imu.gyro_rad_s, flight.imu.accel_m_s2)
    for frame in flight.frames():
        assert isinstance(frame, ImageFrame)
        odometry.add_images(frame.t_ns, *frame.images)
