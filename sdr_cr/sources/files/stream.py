"""A pipe of raw or WAV samples, played as a `Capture`."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from sdr_cr.arrays import Samples
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.sources.files.datatypes import Datatype, Octets
from sdr_cr.sources.files.likeness import PROBE_BYTES, warn_of_misreading
from sdr_cr.sources.files.magic import Kind, identify
from sdr_cr.sources.files.names import read_name
from sdr_cr.sources.files.pipe import Pipe
from sdr_cr.sources.files.raw import raw_layout
from sdr_cr.sources.files.recording import check_layout, choose_frequency_hz, choose_rate_hz
from sdr_cr.sources.files.stores import whole_samples
from sdr_cr.sources.files.wav_header import PREAMBLE_BYTES, damaged
from sdr_cr.sources.files.wav_stream import WavUnwrapper

HEAD_BYTES = 32 << 20
HEAD_SILENCE_S = 1.0
HEAD_DURATION_S = 3.0
HEADER_WAIT_S = 5.0  # for a header that may never come, before asking for --format


def open_stream(path: str, settings: SourceSettings, strict: bool, wav: bool) -> "StreamCapture":
    """Open a pipe. This waits for data only if `wav` is set or the format is unknown."""
    if settings.layout == "planar" and (settings.channels or 1) > 1:
        raise InputError("A pipe cannot be read with source.layout = planar. Save it as a file.")
    pipe = Pipe(path)
    name, hints = pipe.name, read_name(PurePath(path), settings.rate_hz)
    wav = wav or (path.lower().endswith(".wav") and not settings.format)
    unknown = not (settings.format or hints.datatype)
    head = _first_bytes(pipe, None if wav else HEADER_WAIT_S) if wav or unknown else b""
    kind = identify(head, name)
    unwrap: Callable[[bytes], bytes]
    if kind == "WAV":
        unwrapper = WavUnwrapper(name, big_endian=head.startswith(b"RIFX"))
        first = unwrapper.feed(head)
        while unwrapper.format is None:
            if pipe.ended:
                raise damaged(name, "it has no fmt chunk")
            first += unwrapper.feed(pipe.take())
        datatype, channels, wav_rate_hz = unwrapper.format
        check_layout(name, datatype, channels, settings, strict)
        rate_hz = choose_rate_hz(name, wav_rate_hz, hints, settings, strict)
        unwrap = unwrapper.feed
    elif kind:
        raise _not_raw(name, kind)
    elif wav:
        raise InputError(f"{name} does not start with a WAV header. Pass its sample --format.")
    else:
        datatype, channels = raw_layout(name, hints, settings, head[:PROBE_BYTES])
        rate_hz = choose_rate_hz(name, None, hints, settings, strict)
        unwrap = _RawGuard(pipe, datatype).feed
        first = unwrap(head)
    info = SourceInfo(
        name=name,
        rate_hz=rate_hz,
        channels=channels,
        sample_type=datatype.sample_type,
        frequency_hz=choose_frequency_hz(name, None, hints, settings),
        loss_visible=False,
    )
    return StreamCapture(pipe, info, datatype, unwrap, first)


def _first_bytes(pipe: Pipe, wait_s: float | None) -> bytes:
    head, began = b"", time.monotonic()
    while len(head) < PREAMBLE_BYTES and not pipe.ended:
        if wait_s is not None and time.monotonic() - began > wait_s:
            break
        head += pipe.take()
    return head


def _not_raw(name: str, kind: Kind) -> InputError:
    mend = "Pass --format wav." if kind == "WAV" else "Save it as a file, and name that."
    return InputError(f"{name} carries a {kind} file, not raw samples. {mend}")


class _RawGuard:
    """Holds back the start of a raw stream until it is seen to be no header; checks its format."""

    def __init__(self, pipe: Pipe, datatype: Datatype) -> None:
        self._pipe, self._datatype = pipe, datatype
        self._sample: bytes | None = b""
        self._held: bytes | None = b""

    def feed(self, piece: bytes) -> bytes:
        if self._sample is not None:
            self._sample += piece[: PROBE_BYTES - len(self._sample)]
            if len(self._sample) == PROBE_BYTES or self._pipe.ended:
                self._refuse_headers(self._sample)  # packets take this long to show
                warn_of_misreading(self._sample, self._datatype, self._pipe.name, "--format")
                self._sample = None
        if self._held is None:
            return piece
        self._held += piece
        if len(self._held) < PREAMBLE_BYTES and not self._pipe.ended:
            return b""
        head, self._held = self._held, None
        self._refuse_headers(head)
        return head

    def _refuse_headers(self, head: bytes) -> None:
        if kind := identify(head, self._pipe.name):
            raise _not_raw(self._pipe.name, kind)


class StreamCapture:
    """Keeps the head of the stream, so that it can be surveyed and then read from its start."""

    def __init__(
        self,
        pipe: Pipe,
        info: SourceInfo,
        datatype: Datatype,
        unwrap: Callable[[bytes], bytes],
        first: bytes,
    ) -> None:
        self.info = info
        self.paths: Sequence[str] = pipe.paths
        self.metadata: Mapping[str, Any] = {}
        self._pipe = pipe
        self._datatype = datatype
        self._unwrap = unwrap
        self._stride = datatype.sample_bytes * info.channels
        self._partial = first  # taken from the pipe, and not yet handed on as whole samples
        self._unread: Octets = np.empty(0, np.uint8)
        self._growing = bytearray()  # the head, until it is first looked into
        self._head: Octets | None = None

    @property
    def tunings(self) -> Sequence[range]:
        return [range(len(self._filled_head()) // self._stride)]

    def peek(self, start: int, count: int) -> Samples:
        """Return `count` samples of the head from `start`, or as many as it holds."""
        stop = start + max(count, 0) if start >= 0 else start
        octets = self._filled_head()[start * self._stride : stop * self._stride]
        return self._datatype.decode(octets, self.info.channels)

    def read(self, wanted_samples: int) -> Block | None:
        if not len(self._unread):
            self._unread = np.frombuffer(self._pull(), np.uint8)
            if self._pipe.ended and not len(self._unread):
                return None
        size = min(max(wanted_samples, 0), (4 << 20) // self._stride) * self._stride
        octets, self._unread = self._unread[:size], self._unread[size:]
        return Block(self._datatype.decode(octets, self.info.channels))

    def _pull(self) -> bytes:
        """Return the whole samples that have arrived, if any, and add them to a growing head."""
        data = self._partial
        if len(data) < self._stride:
            data += self._unwrap(self._pipe.take())
        whole = len(data) - len(data) % self._stride
        if self._pipe.ended:
            whole_samples(len(data), self._stride, self.info.name)
        data, self._partial = data[:whole], b"" if self._pipe.ended else data[whole:]
        if self._head is None and len(self._growing) < HEAD_BYTES:
            self._growing += data
        return data

    def _filled_head(self) -> Octets:
        if self._head is not None:
            return self._head
        size_before = len(self._growing)
        began = latest = time.monotonic()
        while len(self._growing) < HEAD_BYTES and (self._partial or not self._pipe.ended):
            empty = not self._growing
            arrived = self._pull()
            now = time.monotonic()
            began, latest = now if empty else began, now if empty or arrived else latest
            if now - latest >= HEAD_SILENCE_S or now - began >= HEAD_DURATION_S:
                break
        octets = np.frombuffer(self._growing, np.uint8)
        octets.flags.writeable = False
        if len(octets) > size_before:
            self._unread = octets[size_before - len(self._unread) :]
        self._head = octets[: HEAD_BYTES - HEAD_BYTES % self._stride]
        return self._head

    def close(self) -> None:
        self._pipe.close()
        self._partial, self._unread = b"", np.empty(0, np.uint8)
