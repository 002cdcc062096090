"""Capture files built from their specifications, with none of the readers' code."""

import json
import struct

import numpy as np

from sdr_cr.arrays import to_complex64
from sdr_cr.config.radio import SourceSettings
from sdr_cr.sources.files import open_capture

RATE = 1e6


def signal(samples=300, channels=1, seed=0):
    """``(samples, channels)`` complex64 on the 8-bit grid, so that every format holds it."""
    pairs = np.random.default_rng(seed).integers(-128, 128, (samples, channels, 2))
    pairs[0, 0] = -128, 127
    return (pairs.astype(np.float32) / 128).view(np.complex64)[..., 0]


def encode(x, datatype):
    """Interleaved bytes in a SigMF datatype."""
    word, _, order = datatype.partition("_")
    kind, bits = word[1], int(word[2:])
    values = np.ascontiguousarray(x, np.complex128).view(np.float64).ravel()
    if kind != "f":
        values = (values + (kind == "u")) * 2.0 ** (bits - 1)
    if bits == 24:
        ends = "big" if order == "be" else "little"
        return b"".join(int(v).to_bytes(3, ends, signed=True) for v in values)
    return values.astype(f"{'>' if order == 'be' else '<'}{kind}{bits // 8}").tobytes()


def write(path, data):
    path.write_bytes(data)
    return path


def sigmf_pair(stem, x, datatype="ci16_le", captures=(), annotations=(), data=None, **fields):
    """Write a recording and return its metadata's path. Keys with no namespace are core's."""

    def core(values):
        return {key if ":" in key else f"core:{key}": value for key, value in values.items()}

    header = {"datatype": datatype, "sample_rate": RATE, "num_channels": x.shape[1]} | fields
    document = {
        "global": core(header),
        "captures": list(map(core, captures or [{"sample_start": 0}])),
        "annotations": list(map(core, annotations)),
    }
    name = fields.get("dataset", f"{stem.name}.sigmf-data")
    write(stem.with_name(name), encode(x, datatype) if data is None else data)
    return write(stem.with_name(f"{stem.name}.sigmf-meta"), json.dumps(document, indent=1).encode())


def chunk(name, body, size=None, order="<"):
    declared = struct.pack(order + "I", len(body) if size is None else size)
    return name + declared + body + bytes(len(body) % 2)


def fmt_chunk(tracks=2, bits=16, tag=1, order="<", extensible=False):
    stride = tracks * bits // 8
    fields = (0xFFFE if extensible else tag, tracks, int(RATE), int(RATE) * stride, stride, bits)
    body = struct.pack(order + "HHIIHH", *fields)
    if extensible:
        body += struct.pack("<HHII", 22, bits, 0, tag) + bytes.fromhex("00001000800000aa00389b71")
    return chunk(b"fmt ", body, order=order)


def riff(*chunks, magic=b"RIFF"):
    return chunk(magic, b"WAVE" + b"".join(chunks), order=">" if magic == b"RIFX" else "<")


def kraken_frame(x, index=0, frame_type=0, synced=1, frequency=433_000_000, raw=None):
    """A frame, with each field put at its documented offset."""
    header = bytearray(1024)
    fields = {0: 0x2BF7B95A, 4: frame_type, 28: x.shape[1], 40: frequency, 48: 2_400_000}
    fields |= {56: int(RATE), 64: len(x), 72: 1234, 80: 77, 84: index, 100: 8 if raw else 32}
    fields |= {104: 2, 108: 157, 112: 496, 236: synced, 240: synced, 244: 6, 1020: 7}
    for offset, value in fields.items():
        struct.pack_into("<I", header, offset, value)
    header[8:15] = b"kraken5"
    return bytes(header) + (raw or x.T.astype("<c8").tobytes())


def opened(*names, strict=False, **settings):
    return open_capture([str(name) for name in names], SourceSettings(**settings), strict=strict)


def blocks(capture, wanted=97):
    found = []
    while (block := capture.read(wanted)) is not None:
        samples = block.samples
        assert len(samples) <= wanted
        assert samples.dtype == capture.info.sample_type
        assert samples.shape[1] == capture.info.channels
        assert samples.flags.c_contiguous
        assert samples.flags.aligned
        found.append(block)
    return found


def drain(capture, wanted=97):
    return np.concatenate([to_complex64(block.samples) for block in blocks(capture, wanted)])


def assert_holds(capture, x):
    """Both `peek` and `read` give exactly `x`."""
    assert capture.tunings[-1].stop == len(x)
    assert to_complex64(capture.peek(3, len(x) - 5)).tobytes() == x[3:-2].tobytes()
    found = drain(capture)
    assert found.shape == x.shape
    assert found.tobytes() == x.tobytes()
    capture.close()


def events(capture):
    """Stored index -> (lost_samples, gap, retuned, reopened), wherever any is set."""
    found, index = {}, 0
    for block in blocks(capture):
        if any(event := (block.lost_samples, block.gap, block.retuned, block.reopened)):
            found[index] = event
        index += len(block.samples)
    return found
