"""Making a call that may never return in a thread of its own, so that its caller can give up."""

import queue
import threading
from collections.abc import Callable
from typing import Any


class Apart:
    """Calls `function` for one caller at a time. After a `TimeoutError` it is of no more use."""

    def __init__(self, function: Callable[..., int]) -> None:
        self._calls: queue.SimpleQueue[tuple[Any, ...] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[int] = queue.SimpleQueue()
        # A daemon, unlike an executor's thread, which Python would wait for on its way out.
        threading.Thread(target=self._serve, args=(function,), name="driver", daemon=True).start()

    def call(self, arguments: tuple[Any, ...], patience_s: float) -> int:
        self._calls.put(arguments)
        try:
            return self._results.get(timeout=patience_s)
        except queue.Empty:
            raise TimeoutError from None

    def close(self) -> None:
        self._calls.put(None)

    def _serve(self, function: Callable[..., int]) -> None:
        while (arguments := self._calls.get()) is not None:
            self._results.put(function(*arguments))
