"""KrakenSDR ``.iqf`` files: one frame, or several joined end to end."""

import logging
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from sdr_cr.arrays import Samples
from sdr_cr.errors import InputError
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import Event, Recording
from sdr_cr.sources.files.stores import split
from sdr_cr.sources.kraken_frame import (
    HEADER_BYTES,
    SYNC_BYTES,
    KrakenHeader,
    parse_header,
    parse_payload,
)

log = logging.getLogger(__name__)

_Frame = tuple[int, KrakenHeader]  # the payload's byte offset, and the header


class _FrameStore:
    def __init__(self, file: MappedFile, frames: list[_Frame]) -> None:
        self._file = file
        self._frames = frames
        self.starts = [0, *accumulate(header.samples for _, header in frames)]
        self.samples = self.starts[-1]
        self.channels = frames[0][1].channels
        self.sample_type = np.dtype(np.complex64)

    def fetch(self, start: int, count: int) -> Samples:
        pieces = []
        for frame, first, taken in split(self.starts, start, count):
            offset, header = self._frames[frame]
            payload = self._file.view(offset, header.payload_bytes).data
            pieces.append(parse_payload(header, payload, first, first + taken))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def close(self) -> None:
        self._file.close()


def read_iqf(file: MappedFile) -> Recording:
    name = file.name
    found = list(_frames(file))
    frames = [frame for frame in found if frame[1].usable]
    if not frames:
        if any(header.is_antenna_data for _, header in found):
            cause = "was recorded before the channels were synchronised"
        else:
            cause = "holds only calibration, test or empty frames" if found else "is cut short"
        raise InputError(f"{name} {cause}. Record a whole DATA frame with both sync flags set.")
    if skipped := len(found) - len(frames):
        log.warning("%s: %d calibration, empty or unsynchronised frames left out.", name, skipped)
    headers = [header for _, header in frames]
    if len({(header.channels, header.rate_hz) for header in headers}) > 1:
        raise InputError(f"{name} changes its rate or channel count. Replay each part by itself.")
    store = _FrameStore(file, frames)
    events = {
        start: Event(
            gap=now.frame_index != (before.frame_index + 1) % (1 << 32),
            retuned=(now.frequency_hz, now.gains_db) != (before.frequency_hz, before.gains_db),
        )
        for start, (before, now) in zip(store.starts[1:-1], pairwise(headers), strict=True)
    }
    return Recording(
        name=name,
        store=store,
        paths=[str(file.path)],
        rate_hz=float(headers[0].rate_hz),
        frequency_hz=float(headers[0].frequency_hz),
        events=events,
    )


def _frames(file: MappedFile) -> Iterator[_Frame]:
    offset = 0
    while offset < file.size:
        data = file.read(offset, HEADER_BYTES)
        if data[:1] == b"\0":  # Heimdall's recorder pads each frame with zeros
            padding = file.read(offset, 1 << 18)
            offset += len(padding) - len(padding.lstrip(b"\0")) or 1
            continue
        if len(data) < HEADER_BYTES or not data.startswith(SYNC_BYTES):
            break
        header = parse_header(data, f"The frame at byte {offset} of {file.name}")
        if offset + HEADER_BYTES + header.payload_bytes > file.size:
            break
        yield offset + HEADER_BYTES, header
        offset += HEADER_BYTES + header.payload_bytes
    if 0 < offset < file.size:
        left = file.size - offset
        log.warning("%s: its last %d bytes are no whole frame, and are left out.", file.name, left)
