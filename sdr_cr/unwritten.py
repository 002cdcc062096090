"""The queues that may still hold a run's output, for an exit that cannot unwind the stack."""

import weakref
from typing import Protocol


class _Queue(Protocol):
    def close(self) -> object:
        """Write what is left, and give up on a writer that is stuck."""


_queues: weakref.WeakSet[_Queue] = weakref.WeakSet()


def keep_track_of(queue: _Queue) -> None:
    _queues.add(queue)


def write_all() -> None:
    for queue in list(_queues):
        queue.close()
