"""The topics of a live system, offered to the bag reader's choices as if they were a bag's."""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from vio_gtsam._datasets.ros.messages import (
    FIX_TYPES,
    IMAGE_TYPES,
    IMU_TYPES,
    INFO_TYPES,
    TF_TYPES,
    TWIST_TYPES,
)

Handler = Callable[[Any, int], None]  # a message, and the system's time at its arrival in ns

_SENSOR_TYPES = (*IMU_TYPES, *IMAGE_TYPES, *FIX_TYPES, *TWIST_TYPES)
_PATIENCE_S = 1.0  # for an advertised topic's first message
_IMU_DEPTH, _DEPTH, _KEPT, _MOST_AT_ONCE = 4000, 20, 100, 100


class SilentTopicError(Exception):
    """Its first message has not come yet."""


class _Inbox:
    """Keeps a topic's messages until somebody handles them."""

    def __init__(self, node: Node, topic: str, full_type: str) -> None:
        package, _, name = full_type.split("/")
        self.since_s = time.monotonic()
        self.handler: Handler = self._keep
        self.messages: deque[Any] = deque(maxlen=1 if name in IMAGE_TYPES else _KEPT)
        kind = getattr(import_module(f"{package}.msg"), name)
        qos = _profile(name, node.get_publishers_info_by_topic(topic))
        self.subscription = node.create_subscription(kind, topic, self._receive, qos)

    def _receive(self, message: Any, info: dict[str, Any]) -> None:
        """Also takes those that are queued: a turn of the executor costs more than a sample."""
        subscription = self.subscription
        for left in reversed(range(_MOST_AT_ONCE)):
            # Not every middleware stamps the arrival.
            self.handler(message, info["received_timestamp"] or time.time_ns())
            with subscription.handle:
                taken = left and subscription.handle.take_message(subscription.msg_type, False)
            if not taken:
                return
            message, info = taken

    def _keep(self, message: Any, arrival_ns: int) -> None:
        self.messages.append(message)


def _profile(kind: str, publishers: list[Any]) -> QoSProfile:
    """The sensor-data profile, with room for the samples of a stall, and reliable if it can be.

    Fast DDS overwrites a large image with the next one before a best-effort reader has it.
    """
    if kind in TF_TYPES:
        return QoSProfile(depth=_KEPT, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    offered = {publisher.qos_profile.reliability for publisher in publishers}
    is_reliable = offered == {ReliabilityPolicy.RELIABLE}
    return QoSProfile(
        depth=_IMU_DEPTH if kind in IMU_TYPES + TWIST_TYPES else _DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT,
    )


class RosGraph:
    """Subscribes to a topic when it is first asked for."""

    path = "The ROS graph"

    def __init__(self, node: Node, has_tf: bool) -> None:
        self._node = node
        self._kinds = (*_SENSOR_TYPES, *INFO_TYPES, *TF_TYPES * has_tf)
        self._inboxes: dict[str, _Inbox] = {}
        self._types: dict[str, str] = {}

    def refresh(self) -> None:
        """The IMUs are told apart by their readings, so all are listened to."""
        own = {
            publisher.topic_name for publisher in self._node.publishers
        }  # outputs are no sensors
        self._types = {
            topic: types[0]
            for topic, types in self._node.get_topic_names_and_types()
            if _short(types[0]) in self._kinds
            and topic not in own
            and self._node.count_publishers(topic)
        }
        for topic, kind in self._types.items():
            if _short(kind) in IMU_TYPES or topic == "/tf_static":
                self._inbox(topic)

    def sensors(self) -> str:
        """For a message."""
        kinds = ((topic, _short(kind)) for topic, kind in sorted(self._types.items()))
        seen = [f"{topic} ({kind})" for topic, kind in kinds if kind in _SENSOR_TYPES]
        return ", ".join(seen) or "no sensor's topic"

    def is_settled(self) -> bool:
        """Whether every topic that is listened to has had its chance to be heard."""
        return all(
            len(inbox.messages) >= self._node.count_publishers(topic)
            or time.monotonic() - inbox.since_s > _PATIENCE_S
            for topic, inbox in self._inboxes.items()
        )

    def has_heard(self, topic: str) -> bool:
        return topic in self._types and bool(self._inbox(topic).messages)

    def topics(self, types: Collection[str]) -> list[str]:
        """A silent Imu topic is left out."""
        kinds = ((topic, _short(kind)) for topic, kind in sorted(self._types.items()))
        return [
            topic
            for topic, kind in kinds
            if kind in types and (kind not in IMU_TYPES or self.has_heard(topic))
        ]

    def first(self, topic: str, count: int = 1) -> list[Any]:
        if not self.has_heard(topic):
            raise SilentTopicError(topic)
        return list(self._inboxes[topic].messages)[-count:]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        return ((topic, 0, message) for topic in topics for message in self._inbox(topic).messages)

    def hand_over(self, handlers: dict[str, Handler]) -> None:
        """From now on these topics go to their handlers, and no others are listened to."""
        for topic in self._inboxes.keys() - handlers.keys():
            self._node.destroy_subscription(self._inboxes.pop(topic).subscription)
        for topic, handler in handlers.items():
            inbox = self._inbox(topic)
            inbox.handler = handler
            while inbox.messages:
                handler(inbox.messages.popleft(), time.time_ns())

    def _inbox(self, topic: str) -> _Inbox:
        if topic not in self._inboxes:
            self._inboxes[topic] = _Inbox(self._node, topic, self._types[topic])
        return self._inboxes[topic]


def _short(full_type: str) -> str:
    return full_type.rpartition("/")[2]
