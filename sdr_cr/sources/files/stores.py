"""Random access to stored samples, whatever their layout."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from sdr_cr.arrays import Samples, empty_samples, to_complex64
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.sources.files.datatypes import Datatype
from sdr_cr.sources.files.mapping import MappedFile

log = logging.getLogger(__name__)


class Store(Protocol):
    samples: int  # per channel
    channels: int
    sample_type: np.dtype[Any]

    def fetch(self, start: int, count: int) -> Samples:
        """Return `count` samples, at least one and all within the store, from index `start`."""

    def close(self) -> None: ...


def check_channels(channels: int, name: str) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"{name} has {channels} channels, outside the limits of 1 to {MAX_CHANNELS}. "
            "Check its header, or save only the channels that you need."
        )


def whole_samples(size_bytes: int, stride_bytes: int, name: str) -> int:
    """Return how many samples of all channels fit, and say what is left over."""
    samples, left = divmod(size_bytes, stride_bytes)
    if left:
        log.warning(
            "%s ends with %d of a sample's %d bytes, which are left out. It was cut short, or "
            "its format or channel count is wrong.",
            *(name, left, stride_bytes),
        )
    return samples


def declared_samples(file: MappedFile, stride_bytes: int, declared: float | None) -> int:
    """Return the samples that a description declares, or as many of them as the file holds."""
    samples = whole_samples(file.size, stride_bytes, file.name)
    if declared not in (None, samples):
        log.warning("%s declares %d samples and holds %d.", file.name, declared, samples)
    return min(samples, int(declared or samples))


def split(starts: Sequence[int], start: int, count: int) -> Iterator[tuple[int, int, int]]:
    """Cut a stretch at the sorted `starts`: yield (piece, start within it, count)."""
    piece = bisect_right(starts, start) - 1
    while count:
        taken = min(count, starts[piece + 1] - start)
        if taken:
            yield piece, start - starts[piece], taken
        piece, start, count = piece + 1, start + taken, count - taken


class InterleavedStore:
    """Channels interleaved sample by sample, in `extents` of (byte offset, samples) of a file."""

    def __init__(
        self,
        file: MappedFile,
        datatype: Datatype,
        channels: int,
        extents: Sequence[tuple[int, int]],
    ) -> None:
        self._file = file
        self._datatype = datatype
        self._stride = datatype.sample_bytes * channels
        self._offsets = [offset for offset, _ in extents]
        self._starts = [0, *accumulate(samples for _, samples in extents)]
        self.samples = self._starts[-1]
        self.channels = channels
        self.sample_type = datatype.sample_type

    def fetch(self, start: int, count: int) -> Samples:
        stride = self._stride
        piece = bisect_right(self._starts, start) - 1
        if start + count <= self._starts[piece + 1]:
            offset = self._offsets[piece] + (start - self._starts[piece]) * stride
            octets = self._file.view(offset, count * stride)
        else:
            octets = np.concatenate(
                [
                    self._file.view(self._offsets[piece] + first * stride, taken * stride)
                    for piece, first, taken in split(self._starts, start, count)
                ]
            )
        return self._datatype.decode(octets, self.channels)

    def close(self) -> None:
        self._file.close()


class ScaledStore:
    """Another store's samples, times a `gain` that their header gives."""

    def __init__(self, store: Store, gain: float) -> None:
        self._store, self._gain = store, np.float32(gain)
        self.samples, self.channels = store.samples, store.channels
        self.sample_type: np.dtype[Any] = np.dtype(np.complex64)

    def fetch(self, start: int, count: int) -> Samples:
        values = to_complex64(self._store.fetch(start, count)).view(np.float32)
        with np.errstate(all="ignore"):
            return (values * self._gain).view(np.complex64)

    def close(self) -> None:
        self._store.close()


class CutStore:
    """Another store's samples from `start` up to `stop`."""

    def __init__(self, store: Store, start: int, stop: int) -> None:
        self._store, self._start = store, start
        self.samples = min(stop, store.samples) - start
        self.channels, self.sample_type = store.channels, store.sample_type

    def fetch(self, start: int, count: int) -> Samples:
        return self._store.fetch(self._start + start, count)

    def close(self) -> None:
        self._store.close()


class StackedStore:
    """Stores side by side, as the channels of one; as long as the shortest."""

    def __init__(self, parts: Sequence[Store]) -> None:
        self._parts = parts
        types = {part.sample_type for part in parts}
        self.samples = min(part.samples for part in parts)
        self.channels = sum(part.channels for part in parts)
        self.sample_type = types.pop() if len(types) == 1 else np.dtype(np.complex64)

    def fetch(self, start: int, count: int) -> Samples:
        stacked = empty_samples(count, self.channels, self.sample_type)
        columns = iter(_as_words(stacked).T)
        for part in self._parts:
            samples = part.fetch(start, count)
            if samples.dtype != self.sample_type:
                samples = to_complex64(samples)
            for channel in _as_words(samples).T:
                next(columns)[:] = channel
        return stacked

    def close(self) -> None:
        for part in self._parts:
            part.close()


def planar_store(
    file: MappedFile, datatype: Datatype, channels: int, plane_samples: int, samples: int
) -> Store:
    """Return the first `samples` of channels that are each stored whole, one after another."""
    size = plane_samples * datatype.sample_bytes
    planes = [file.part(channel * size, size) for channel in range(channels)]
    return StackedStore([InterleavedStore(plane, datatype, 1, [(0, samples)]) for plane in planes])


def _as_words(samples: Samples) -> Samples:
    """View each I/Q pair as one item, ``(n, channels)``, which NumPy copies much faster."""
    return samples if samples.ndim == 2 else samples.view(f"u{2 * samples.itemsize}")[..., 0]


class ArrayStore:
    """Samples held in memory."""

    def __init__(self, samples: Samples) -> None:
        samples.flags.writeable = False
        self._array = samples
        self.samples: int = samples.shape[0]
        self.channels: int = samples.shape[1]
        self.sample_type = samples.dtype

    def fetch(self, start: int, count: int) -> Samples:
        return self._array[start : start + count]

    def close(self) -> None:
        self._array = self._array[:0].copy()
