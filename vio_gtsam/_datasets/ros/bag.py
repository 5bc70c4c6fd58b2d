"""A bag as a stream of decoded messages."""

import heapq
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, Self

from vio_gtsam._errors import InputError, gist
from vio_gtsam._text.reads import note_opened

# `rosbag record --split` numbers the parts, and may put each one's date before the number.
_PART = re.compile(r"(.*?)_?([0-9]{4}(-[0-9]{2}){5})?_(?P<number>0|[1-9][0-9]*)\.bag")
_MAX_GAP_BETWEEN_PARTS_NS = 2 * 10**9


class Bag:
    """Open inside a `with` block. Each stream that runs alongside another needs its own."""

    def __init__(self, path: Path) -> None:
        """`path` may be the folder of a ROS 1 bag's parts."""
        self.path = path

    def __enter__(self) -> Self:
        from rosbags import rosbag1, rosbag2

        files = _numbered_parts(self.path) or [self.path]
        for file in files:
            note_opened(file)
        self._is_ros1 = files[0].suffix == ".bag" and not files[0].is_dir()
        kind = rosbag1.Reader if self._is_ros1 else rosbag2.Reader
        with self._reading(), ExitStack() as stack:
            self._readers: list[Any] = [stack.enter_context(kind(file)) for file in files]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(Exception):  # nothing was written, so nothing can be lost
            self._stack.close()

    @property
    def span_ns(self) -> tuple[int, int]:
        """Of the record times."""
        return min(r.start_time for r in self._readers), max(r.end_time for r in self._readers)

    def topics(self, types: Collection[str]) -> list[str]:
        """Those that have messages of one of the types, named without their package."""
        return sorted(
            {
                connection.topic
                for reader in self._readers
                for connection in reader.connections
                if connection.msgcount and connection.msgtype.rpartition("/")[2] in types
            }
        )

    def first(self, topic: str, count: int = 1) -> list[Any]:
        """At least one message."""
        found = [message for _, _, message in islice(self.messages([topic]), count)]
        if not found:
            raise InputError(f"{self.path} has lost its messages on {topic}. Reindex it.")
        return found

    def messages(
        self, topics: Collection[str], from_record_ns: int | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """Topic, record time and message, in the order of recording."""
        with self._reading():
            parts = (
                reader.messages(connections, from_record_ns)
                for reader in self._readers
                # A reader takes no connection to mean all.
                if (connections := [item for item in reader.connections if item.topic in topics])
            )
            for link, record_ns, raw in heapq.merge(*parts, key=lambda item: item[1]):
                decode = _decoder(link.msgtype, link.msgdef, link.digest, self._is_ros1)
                yield link.topic, record_ns, decode(raw)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # damage surfaces as any error of any decompressor or parser
            is_length = isinstance(error, MemoryError | OverflowError)
            cause = "a record states an impossible length" if is_length else gist(error)
            raise InputError(
                f"{self.path} cannot be read as a bag: {cause}. "
                "If its recording was cut off, mend it with 'rosbag reindex', 'ros2 bag reindex' "
                "or 'mcap recover'."
            ) from error


@lru_cache(maxsize=256)
def _decoder(kind: str, definition: Any, digest: str, is_ros1: bool) -> Callable[[bytes], Any]:
    """Only the types in use are parsed: others may have no definition, or that of a service."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    text = definition.data
    if not text.strip():  # as in all bags from before ROS 2 Iron
        store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    else:
        store = get_typestore(Stores.EMPTY)
        types: dict[str, Any] = {}
        if definition.format.name == "IDL":
            for part in filter(str.strip, re.split("={80}\nIDL: .*\n", text)):
                types |= get_types_from_idl(part)
        store.register(types or get_types_from_msg(text, kind))
        found = store.generate_msgdef(kind)[1] if is_ros1 else store.hash_rihs01(kind)
        if digest and digest != found:
            raise ValueError(f"the definition of {kind} does not match its checksum")
    return partial(store.deserialize_ros1 if is_ros1 else store.deserialize_cdr, typename=kind)


def holds_split_bag(folder: Path) -> bool:
    """Separate recordings may be numbered too, but only parts follow each other without a pause."""
    spans_ns = []
    try:
        for part in _numbered_parts(folder):
            with Bag(part) as bag:
                spans_ns.append(bag.span_ns)
    except InputError:
        return False
    gaps_ns = [abs(start - end) for (_, end), (start, _) in pairwise(spans_ns)]
    return bool(gaps_ns) and max(gaps_ns) < _MAX_GAP_BETWEEN_PARTS_NS


def _numbered_parts(folder: Path) -> list[Path]:
    """In order; none unless all its ROS 1 bags are of one series."""
    files = [] if (folder / "metadata.yaml").exists() else list(folder.glob("[!.]*.bag"))
    files = [file for file in files if file.is_file()]
    names = [match for file in files if (match := _PART.fullmatch(file.name))]
    if len(names) < len(files) or len({name[1] for name in names}) != 1:
        return []
    return [folder / name[0] for name in sorted(names, key=lambda name: int(name["number"]))]
