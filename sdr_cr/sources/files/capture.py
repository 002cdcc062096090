"""A recording, played as a `Capture`."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from sdr_cr.arrays import Samples, empty_samples
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.sources.files.recording import Event, Recording

_MAX_BLOCK_BYTES = 16 << 20


class FileCapture:
    """Hands out a recording's samples in bounded blocks, cut at each of its events."""

    def __init__(self, recording: Recording, rate_hz: float, frequency_hz: float | None) -> None:
        self._store = store = recording.store
        self.paths: Sequence[str] = recording.paths
        self.metadata: Mapping[str, Any] = recording.metadata
        self.info = SourceInfo(
            name=recording.name,
            rate_hz=rate_hz,
            channels=store.channels,
            sample_type=store.sample_type,
            frequency_hz=frequency_hz,
            total_samples=store.samples,
        )
        events = sorted(item for item in recording.events.items() if 0 < item[0] < store.samples)
        retunes = [index for index, event in events if event.retuned]
        self.tunings: Sequence[range] = [
            range(*ends) for ends in pairwise([0, *retunes, store.samples])
        ]
        stride_bytes = empty_samples(1, store.channels, store.sample_type).nbytes
        self._max_samples = _MAX_BLOCK_BYTES // stride_bytes
        self._events = iter([*events, (store.samples, Event())])
        self._stop, self._event = next(self._events)
        self._position = 0

    def read(self, wanted_samples: int) -> Block | None:
        start = self._position
        if start == self._store.samples:
            return None
        if wanted_samples < 1:
            return Block(self.peek(start, 0))
        event: tuple[Any, ...] = ()
        if start == self._stop:
            event = self._event
            self._stop, self._event = next(self._events)
        count = min(wanted_samples, self._max_samples, self._stop - start)
        self._position = start + count
        return Block(self._store.fetch(start, count), *event)

    def peek(self, start: int, count: int) -> Samples:
        """Return `count` samples from `start`, or as many as there are."""
        store = self._store
        count = min(count, store.samples - start)
        if start < 0 or count < 1:
            return empty_samples(0, store.channels, store.sample_type)
        return store.fetch(start, count)

    def close(self) -> None:
        self._position = self._store.samples
        self._store.close()
