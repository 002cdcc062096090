"""From the messages of a GNU Radio ZeroMQ sink to blocks. No I/O here."""

import logging
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sdr_cr.arrays import Samples, empty_samples
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.notices import Warnings
from sdr_cr.sources.base import Block
from sdr_cr.sources.files.datatypes import parse_format
from sdr_cr.sources.live.support import block_samples
from sdr_cr.sources.live.tags import MAGIC, RadioTags, parse_header
from sdr_cr.sources.live.timeline import Pace

_log = logging.getLogger(__name__)

_PROBED_VALUES = 16
_ABSURD = 1e10  # over a third of all bit patterns are floats larger than this
_MAX_JUMP_S = 3600.0
_RATE_WINDOW_S = 3.0
_RATE_TOLERANCE = 0.2
_VLEN = "The sink's vector length must be source.channels, or twice that for integer I and Q."


class StreamDecoder:
    """Keeps the sample count true across drops, overflows and messages that are not samples."""

    def __init__(self, settings: SourceSettings) -> None:
        if settings.rate_hz is None:
            raise InputError("A ZeroMQ stream does not say its sample rate. Give --rate.")
        self._datatype = parse_format(settings.format or "cf32")
        self.rate_hz, self.channels = settings.rate_hz, settings.channels or 1
        self.nothing = empty_samples(0, self.channels, self._datatype.sample_type)
        self.tagged = settings.tags  # None until the stream shows it
        self._settings = settings
        self._item_bytes = self._datatype.sample_bytes * self.channels
        self._capacity = block_samples(self.rate_hz, self.channels)
        self._warnings = Warnings(_log)
        self._next = Block(self.nothing)  # gathers what the next samples must tell
        self._pace: Pace | None = None  # from the first samples
        self._items: range | None = None  # of the last tagged message
        self._clock: tuple[int, int] | None = None  # an item's index and its device time
        self._frequency_hz: float | None = None
        self._interrupted = False
        self._window: tuple[float, int] | None = None  # its start, and the samples since

    def interrupt(self) -> None:
        """Note a silence, after which the sender may be a new one."""
        self._interrupted, self._window = True, None
        self.tagged = self._settings.tags

    def reject(self, reason: object) -> None:
        """Note a message that cannot be used. It may have stood for samples."""
        self._warnings.warn("A ZeroMQ message was dropped: %s.", reason)
        self._next.gap = True

    def decode(self, message: bytes, now_s: float) -> Iterator[Block]:
        """Yield the message's blocks; `now_s` is its arrival on the monotonic clock."""
        try:
            first, tags, samples = self._split(message)
        except InputError as error:
            self.reject(error)
            return
        if not len(samples):
            return
        self.tagged = first is not None
        fresh = self._follow(first, len(samples), now_s)
        start = first or 0
        cuts = [0, len(samples)]
        if tags:
            cuts = sorted({*cuts, *(i - start for i in tags if 0 <= i - start < len(samples))})
        for begin, end in pairwise(cuts):
            if start + begin in tags:
                self._apply(tags[start + begin], start + begin, fresh=fresh and not begin)
            for at in range(begin, end, self._capacity):
                block, self._next = self._next, Block(self.nothing)
                block.samples = samples[at : min(at + self._capacity, end)]
                block.device_time_ns = self._time_ns(start + at)
                self._count(block, now_s)
                yield block

    def _split(self, message: bytes) -> tuple[int | None, dict[int, RadioTags], Samples]:
        first: int | None = None
        tags: dict[int, RadioTags] = {}
        if self.tagged or message.startswith(MAGIC):
            try:
                first, tags, length = parse_header(message)
            except InputError as error:
                # One message of bare samples in 16 million starts with the magic by chance.
                raise InputError(f"{error}. If Pass Tags is off, unset source.tags") from None
            if self._settings.tags is False:
                raise InputError("it has tags. Turn Pass Tags off, or unset source.tags")
            message = message[length:]  # the copy aligns the samples
        if len(message) % self._item_bytes:
            raise InputError(
                f"its {len(message)} bytes are not whole samples of {self._item_bytes}. "
                "Check source.format and source.channels"
            )
        samples = self._datatype.decode(np.frombuffer(message, np.uint8), self.channels)
        if first is None and self._datatype.kind == "f":
            probe = samples.reshape(-1)[:_PROBED_VALUES].tolist()
            if not sum(map(abs, probe)) < _ABSURD:
                raise InputError("it is not samples. Check the endpoint and source.format")
        return first, tags, samples

    def _follow(self, first: int | None, count: int, now_s: float) -> bool:
        """Place a message after the last. Return whether it is the start of a stream."""
        last, interrupted = self._items, self._interrupted
        self._items = None if first is None else range(first, first + count)
        self._interrupted = False
        if first is None:
            self._warnings.once(
                "Lost samples cannot be seen in a ZeroMQ stream without tags. "
                "Turn the sink's Pass Tags on."
            )
        if self._pace is None:
            self._pace = Pace(self.rate_hz, now_s)
            return not first
        if first is not None and last is not None:
            lost = first - last.stop
            if 0 <= lost <= _MAX_JUMP_S * self.rate_hz:
                if lost:
                    self._warnings.warn("The ZeroMQ stream skipped %d samples. " + _VLEN, lost)
                self._next.lost_samples += lost
                self._next.gap |= interrupted
                return False
            self._warnings.warn("The ZeroMQ stream's count started again. " + _VLEN)
        elif first is None and not interrupted:
            return False
        self._next.gap = self._next.reopened = True
        self._next.lost_samples += self._pace.estimate_loss(count, now_s)
        self._clock = None
        return True

    def _apply(self, tags: RadioTags, index: int, *, fresh: bool) -> None:
        """Act on a radio's tags, which in mid-stream mean a retune or an overflow."""
        if tags.rate_hz and not math.isclose(tags.rate_hz, self.rate_hz, rel_tol=1e-4):
            raise InputError(
                f"The stream's rx_rate tag says {tags.rate_hz:g} Hz, not the {self.rate_hz:g} Hz "
                "of source.rate_hz. Make them agree."
            )
        if tags.frequency_hz is not None:
            self._check_frequency(tags.frequency_hz)
        expected_ns = self._time_ns(index)
        self._clock = None if tags.time_ns is None else (index, tags.time_ns)
        if tags.time_ns is not None and expected_ns is not None:
            lost = round((tags.time_ns - expected_ns) * 1e-9 * self.rate_hz)
            if abs(lost) <= 1:
                return
            if 0 < lost <= _MAX_JUMP_S * self.rate_hz:
                self._warnings.warn("GNU Radio's radio overflowed, and lost %d samples.", lost)
                self._next.lost_samples += lost
                return
        self._next.gap |= not fresh

    def _check_frequency(self, frequency_hz: float) -> None:
        known_hz = self._settings.frequency_hz if self._frequency_hz is None else self._frequency_hz
        self._frequency_hz = self._next.frequency_hz = frequency_hz
        if known_hz is not None and abs(frequency_hz - known_hz) > 1e-3 * self.rate_hz:
            self._warnings.warn(
                "GNU Radio's radio is at %.0f Hz, not %.0f.", frequency_hz, known_hz
            )
            self._next.retuned = True

    def _time_ns(self, index: int) -> int | None:
        if self._clock is None:
            return None
        return self._clock[1] + round((index - self._clock[0]) * 1e9 / self.rate_hz)

    def _count(self, block: Block, now_s: float) -> None:
        """Hold the samples against the clock, which shows a wrong rate, format or channel count."""
        count = len(block.samples)
        if self._pace is not None:
            self._pace.advance(count + (0 if block.gap else block.lost_samples), now_s)
        start_s, total = self._window or (now_s, -count)
        self._window = start_s, total + count
        if now_s - start_s >= _RATE_WINDOW_S:
            self._window = now_s, 0
            rate_hz = (total + count) / (now_s - start_s)
            if abs(rate_hz / self.rate_hz - 1) > _RATE_TOLERANCE:
                self._warnings.warn(
                    "The ZeroMQ stream brings %.3g samples a second, not %g. Check source.rate_hz, "
                    "source.channels, source.format and the host's load.",
                    *(rate_hz, self.rate_hz),
                )
