"""Runs an iterator in a thread of its own, a bounded number of items ahead of its reader."""

import queue
import threading
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import TypeVar

_Item = TypeVar("_Item")


def read_ahead(items: Iterator[_Item], depth: int) -> Generator[_Item, None, None]:
    """The same items and the same error, in the same order. Closing it ends the thread."""
    ready: queue.Queue[_Item | BaseException] = queue.Queue(depth)
    closed = threading.Event()

    def produce() -> None:
        try:
            while not closed.is_set():
                ready.put(next(items))
        except BaseException as error:  # StopIteration included: it marks the end
            ready.put(error)

    thread = threading.Thread(target=produce, name="vio-gtsam front end", daemon=True)
    thread.start()
    try:
        while not isinstance(item := ready.get(), BaseException):
            yield item
        if not isinstance(item, StopIteration):
            raise item
    finally:
        closed.set()
        with suppress(queue.Empty):  # make room for the one item that the thread may still put
            ready.get_nowait()
        thread.join()
