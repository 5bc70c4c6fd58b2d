"""The node's life: get ready, find the sensors, run until stopped, and finish the run's folder."""

import gc
import logging
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from vio_gtsam._config.loading import changed_settings, load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.loading import rig_for, without_clock_shift
from vio_gtsam._datasets.ros.calibration import TransformTree
from vio_gtsam._datasets.ros.messages import gnss_fix, wheel_speed
from vio_gtsam._datasets.ros.rig import RigTopics, static_tree
from vio_gtsam._errors import InputError, gist
from vio_gtsam._pipeline.outputs.base_frame import T_body_base_of
from vio_gtsam._pipeline.outputs.files import RUN_FILES, protect
from vio_gtsam._ros.bridge import Bridge
from vio_gtsam._ros.discovery import LiveSensors, live_calibration, survey, tell_of_unused
from vio_gtsam._ros.graph import Handler, RosGraph, SilentTopicError
from vio_gtsam._ros.inputs import FrameJoiner, ImuJoiner
from vio_gtsam._ros.monitor import Monitor
from vio_gtsam._ros.outputs import Diagnostics, FrameNames, Outputs
from vio_gtsam._ros.solver import Launch, SolverProcess
from vio_gtsam._text.reads import noting_reads

if TYPE_CHECKING:
    from vio_gtsam._pipeline.playback.history import RunResult

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_log = logging.getLogger("vio_gtsam")
_SURVEY_PERIOD_S = 0.05
_DEADLINE_S = 0.02
_SWITCH_INTERVAL_S = 5e-4  # how long one thread may keep Python's lock from the other
_OF_RECORDINGS = (
    *("path", "groundtruth", "start_s", "duration_s", "topics.groundtruth"),
    *("gnss.path", "wheels.path"),
)


def run_node(
    config: Config,
    out: Path | None,
    overwrite: bool,
    ros_arguments: Sequence[str],
    is_stopped: Callable[[], bool],
) -> "RunResult | None":
    """None without `out`, and if no sensor was found."""
    with ExitStack() as stack:
        monitor = Monitor()
        _log.addFilter(monitor)
        stack.callback(_log.removeFilter, monitor)
        calibration = _checked_calibration(config, out)
        node = stack.enter_context(closing(_VioNode(ros_arguments, monitor, config.gnss.enabled)))
        solver = stack.enter_context(closing(SolverProcess(config, out, overwrite)))
        solver.wait_until_ready(is_stopped)
        if not (found := node.find_sensors(config, calibration, is_stopped)):
            return None
        try:
            node.run(config, found, solver, is_stopped)
        except InputError:
            if solver.is_running:
                with suppress(Exception):  # the first error says more
                    solver.finish()
            raise
        return solver.finish()


def _checked_calibration(config: Config, out: Path | None) -> Calibration | None:
    if config.initialization.method == "groundtruth":
        raise InputError("A live system has no ground truth. Use initialization.method: auto.")
    for key in changed_settings(config):
        if key.removeprefix("dataset.") in _OF_RECORDINGS:
            _log.warning("%s is ignored: the node reads no recording.", key)
    if not config.dataset.calibration:
        return None
    with noting_reads() as reads:
        calibration = live_calibration(config.dataset.calibration, config)
    if out:
        protect(reads.opened, out, RUN_FILES)
    return calibration


class _VioNode:
    def __init__(self, ros_arguments: Sequence[str], monitor: Monitor, with_gnss: bool) -> None:
        self._context, self._monitor = rclpy.Context(), monitor
        try:
            rclpy.init(
                args=["vio-gtsam", *ros_arguments],
                context=self._context,
                signal_handler_options=SignalHandlerOptions.NO,
            )
            node = self._node = Node("vio_gtsam", context=self._context)
            defaults = FrameNames("map", "odom", "")._asdict().items()
            self._names = FrameNames(
                *(node.declare_parameter(f"{key}_frame", name).value for key, name in defaults)
            )
            publishes_tf = node.declare_parameter("publish_tf", True).value
            self._deadline_s = node.declare_parameter("deadline_s", _DEADLINE_S).value
        except Exception as error:  # rclpy's errors have no common base
            raise InputError(f"ROS did not start ({gist(error)}). Check --ros-args.") from error
        if publishes_tf and TFMessage is None:
            _log.warning("tf2_msgs is not installed, so /tf and /tf_static are not used.")
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(node)
        self._graph = RosGraph(node, has_tf=TFMessage is not None)
        self._outputs = Outputs(node, TFMessage if publishes_tf else None, with_gnss)
        self._diagnostics = Diagnostics(node)
        self._bridge: Bridge | None = None
        node.create_service(Trigger, "~/reset", self._reset)

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()
        self._context.try_shutdown()

    def find_sensors(
        self, config: Config, calibration: Calibration | None, is_stopped: Callable[[], bool]
    ) -> LiveSensors | None:
        named, resolve = (
            config.dataset.topics.model_dump(exclude_none=True),
            self._node.resolve_topic_name,
        )
        try:
            names = {
                f"dataset.topics.{key}": list(map(resolve, name))
                if key == "cameras"
                else resolve(name)
                for key, name in named.items()
            }
        except Exception as error:
            raise InputError(f"dataset.topics has no valid name ({gist(error)}).") from error
        config = load_config(config, names)
        if not is_stopped():
            _log.info("Ready. Ctrl-C ends the node.")
        while not is_stopped():
            try:
                if found := survey(self._graph, config, calibration):
                    self._base(config, found.rig)  # it raises while /tf_static lacks the base
                    return found
            except SilentTopicError as silent:
                sensors = self._graph.sensors()
                self._monitor.waiting = f"Waiting for messages on {silent}. Published: {sensors}."
            except InputError as error:  # what is published may yet change
                self._monitor.waiting = f"Cannot start: {error}"
            until_s = time.monotonic() + _SURVEY_PERIOD_S
            while time.monotonic() < until_s:
                self._spin()
        return None

    def run(
        self,
        config: Config,
        found: LiveSensors,
        solver: SolverProcess,
        is_stopped: Callable[[], bool],
    ) -> None:
        own = found.rig
        rig = rig_for(own.calibration, own.cameras, found.imu_rate_hz, config.dataset)
        rig, shift_ns = without_clock_shift(rig)
        names, T_body_base = self._base(config, own)
        if not np.array_equal(T_body_base, T_body_base_of(config.output)):
            config = load_config(config, {"output.T_body_base": T_body_base.tolist()})
        self._outputs.begin(names, T_body_base)
        if not config.dataset.calibration:
            _log.info("Using the calibration in CameraInfo and /tf_static.")
        imu_topics = " and ".join(dict.fromkeys(own.imu))
        aids = list(filter(None, (found.depth and found.depth.name, found.gnss, found.wheels)))
        _log.info(
            "Following %s with %s, as %s in %s.",
            *(" and ".join(own.images + aids), imu_topics, names.base, names.odom),
        )
        tell_of_unused(self._graph, found)
        solver.call(Launch(rig, config, found.first_ns))
        self._monitor.begin(imu_topics, own.images, aids)
        self._monitor.time_offset_s, self._monitor.clock_shift_s = rig.time_offset_s, shift_ns / 1e9

        frames = FrameJoiner(rig, own.images, found.depth, config.depth.unit_m)
        bridge = Bridge(solver, frames, self._outputs, self._monitor, self._deadline_s)
        self._bridge = bridge
        handlers = _handlers(bridge, found, frames, ImuJoiner(config.dataset, shift_ns))
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        gc.freeze()
        with closing(bridge):
            self._graph.hand_over(handlers)
            while not (is_stopped() or bridge.error):
                self._spin()
            if skipped := self._monitor.skipped:
                _log.warning("%d frames were skipped to keep up.", skipped)
        if bridge.error:
            raise bridge.error

    def _spin(self) -> None:
        self._executor.spin_once(_SURVEY_PERIOD_S)
        if self._monitor.is_due():
            self._diagnostics.publish(self._monitor.report())

    def _base(self, config: Config, found: RigTopics) -> tuple[FrameNames, np.ndarray]:
        base, T_body_base = base_frame(
            self._names, config, static_tree(self._graph), found.imu_frame
        )
        return self._names._replace(base=base), T_body_base

    def _reset(self, request: Any, response: Any) -> Any:
        if self._bridge:
            self._bridge.reset()
        response.success = self._bridge is not None
        response.message = "Starting again." if self._bridge else self._monitor.waiting
        return response


def _handlers(
    bridge: Bridge, found: LiveSensors, frames: FrameJoiner, imu: ImuJoiner
) -> dict[str, Handler]:
    imu_topics, readers = found.rig.imu, ((found.gnss, gnss_fix), (found.wheels, wheel_speed))
    joins = (imu.add_gyro, imu.add_accel) if len(set(imu_topics)) > 1 else (imu.add_both,)
    return {
        **{t: partial(bridge.add_imu, join) for t, join in zip(imu_topics, joins, strict=False)},
        **{
            t: partial(bridge.add_reading, t, partial(imu.reading, read))
            for t, read in readers
            if t
        },
        **{t: partial(bridge.add_image, index) for index, t in enumerate(frames.topics)},
    }


def base_frame(
    names: FrameNames, config: Config, tree: TransformTree, imu_frame: str
) -> tuple[str, np.ndarray]:
    """Its name, and T_body_base. A frame has one parent, so by default it is the tree's root."""
    if config.output.T_body_base:
        return names.base or "base_link", T_body_base_of(config.output)
    imu_frame, root = imu_frame.lstrip("/"), tree.root_of(imu_frame)
    base = names.base.lstrip("/") or (imu_frame if root in (names.map, names.odom) else root)
    if base == imu_frame:
        return base or "imu", np.eye(4)
    if (T_body_base := tree.between(imu_frame, base)) is None:
        raise InputError(
            f"/tf_static does not link the base frame {base} with the IMU's, {imu_frame!r}. "
            "Publish that transform, or set output.T_body_base."
        )
    return base, T_body_base
