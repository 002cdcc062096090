"""The IQ frame of the KrakenSDR's Heimdall DAQ, as sent over TCP and stored in ``.iqf`` files.

A frame is a little-endian header of `HEADER_BYTES`, then a channel-major payload. No I/O here.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS, MAX_STREAM_MESSAGE_BYTES

HEADER_BYTES = 1024
HEADER_VERSION = 7
SYNC_BYTES = (0x2BF7B95A).to_bytes(4, "little")

Bytes = bytes | bytearray | memoryview

_HEADER = struct.Struct("<4xI16sII8xQQQI4xQII12xII32IIIII768xI")


class FrameType(IntEnum):
    DATA = 0
    DUMMY = 1  # no payload
    RAMP = 2  # test pattern
    CAL = 3  # the internal noise source is on
    TRIGGER_WAIT = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class KrakenHeader:
    """The header fields that bear on the samples."""

    frame_type: int  # a `FrameType`, or a later firmware's addition
    hardware_id: str
    unit_id: int
    channels: int
    frequency_hz: int
    adc_rate_hz: int  # before decimation
    rate_hz: int  # of this payload
    samples: int  # per channel; may be 0
    time_ms: int  # Unix time on the DAQ's host, near the end of the block
    block_index: int  # counts ADC buffers, so may step by more than 1
    frame_index: int  # counts frames of every type; a jump means dropped frames
    bit_depth: int  # of each I or Q value
    overdrive_flags: int  # bit m: channel m clipped
    gains_db: tuple[float, ...]  # one per channel
    delay_synced: bool
    iq_synced: bool
    sync_state: int
    noise_source_on: bool
    version: int

    @property
    def payload_bytes(self) -> int:
        return self.samples * self.channels * self.bit_depth // 4

    @property
    def is_antenna_data(self) -> bool:
        """Whether the payload is what the antennas heard, not a test or calibration signal."""
        return self.frame_type == FrameType.DATA and self.samples > 0 and not self.noise_source_on

    @property
    def usable(self) -> bool:
        """Whether the payload is antenna data whose channels are aligned and calibrated."""
        return self.is_antenna_data and self.delay_synced and self.iq_synced


def parse_header(data: Bytes, name: str = "The Kraken frame") -> KrakenHeader:
    """Parse the first `HEADER_BYTES` of `data`. A header that passes has a bounded payload."""
    if len(data) < HEADER_BYTES:
        raise InputError(
            f"{name} has only {len(data)} of a Kraken header's {HEADER_BYTES} bytes. "
            "Check that it is complete."
        )
    if bytes(data[:4]) != SYNC_BYTES:
        raise InputError(
            f"{name} does not start with the Kraken sync word. "
            "Check that it comes from the Heimdall DAQ's IQ output."
        )
    values = _HEADER.unpack_from(data)
    frame_type, hardware_id, unit_id, channels, frequency_hz, adc_rate_hz, rate_hz = values[:7]
    samples, time_ms, block_index, frame_index, bit_depth, overdrive_flags = values[7:13]
    delay_synced, iq_synced, sync_state, noise_source, version = values[45:]
    header = KrakenHeader(
        frame_type=frame_type,
        hardware_id=hardware_id.partition(b"\0")[0].decode("ascii", "replace"),
        unit_id=unit_id,
        channels=channels,
        frequency_hz=frequency_hz,
        adc_rate_hz=adc_rate_hz,
        rate_hz=rate_hz,
        samples=samples,
        time_ms=time_ms,
        block_index=block_index,
        frame_index=frame_index,
        bit_depth=bit_depth,
        overdrive_flags=overdrive_flags,
        gains_db=tuple(tenths / 10 for tenths in values[13:45][:channels]),
        delay_synced=delay_synced == 1,
        iq_synced=iq_synced == 1,
        sync_state=sync_state,
        noise_source_on=noise_source != 0,
        version=version,
    )
    if samples and (fault := _payload_fault(header)):
        raise InputError(
            f"{name} declares {fault} (header version {version}). "
            f"Check that it is undamaged and from a Heimdall DAQ of version {HEADER_VERSION}."
        )
    return header


def _payload_fault(header: KrakenHeader) -> str | None:
    if not 1 <= header.channels <= MAX_CHANNELS:
        return f"{header.channels} channels, outside the limits of 1 to {MAX_CHANNELS}"
    if header.bit_depth not in (8, 32):
        return f"{header.bit_depth}-bit values, not 8 or 32"
    if header.payload_bytes > MAX_STREAM_MESSAGE_BYTES:
        limit_mib = MAX_STREAM_MESSAGE_BYTES >> 20
        return f"{header.payload_bytes} bytes of samples, over the limit of {limit_mib} MiB"
    if header.is_antenna_data and not 0 < header.rate_hz <= 10**11:
        return f"a sample rate of {header.rate_hz} Hz"
    return None


def parse_payload(
    header: KrakenHeader, payload: Bytes, start: int = 0, stop: int | None = None
) -> Complex64:
    """Return a copy of samples `start` to `stop` as C-contiguous ``(n, channels)`` complex64.

    Bytes after the payload are ignored. Raw 8-bit values become ``(v - 127.5) / 127.5``, as they
    do in the DAQ.
    """
    if len(payload) < header.payload_bytes:
        raise InputError(
            f"The Kraken frame has only {len(payload)} of its {header.payload_bytes} bytes of "
            "samples. Check that it is complete."
        )
    shape = (header.channels, header.samples)
    if not header.samples:
        return np.empty((0, min(header.channels, MAX_CHANNELS)), np.complex64)
    if header.bit_depth == 32:
        rows = np.frombuffer(payload, "<c8", shape[0] * shape[1]).reshape(shape)[:, start:stop]
    else:
        raw = np.frombuffer(payload, np.uint8, header.payload_bytes).reshape(*shape, 2)
        pairs = (raw[:, start:stop].astype(np.float32) - np.float32(127.5)) / np.float32(127.5)
        rows = pairs.view(np.complex64)[..., 0]
    return np.array(rows.T, np.complex64, order="C")
