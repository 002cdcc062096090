"""Other recorders' files, built from their specifications with none of the readers' code."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zlib

import h5py
import numpy as np
import zstandard

from sdr_cr.wire.pmt import serialize
from tests.sources.files.makers import RATE, encode

PACKERS = {
    "gz": lambda data: gzip.compress(data, 6, mtime=0),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": zstandard.ZstdCompressor(write_checksum=True).compress,
    "bz2": bz2.compress,
}
RS_WAVEFORM = "Python iq.tar Writer"


def tar(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def old_tar(data):
    """The same archive as an instrument writes it: nothing in a header after its checksum."""
    old = bytearray(data)
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        for at in (member.offset for member in archive):
            old[at + 148 : at + 512] = b" " * 8 + bytes(356)
            old[at + 148 : at + 155] = b"%06o\0" % sum(old[at : at + 512])
    return bytes(old)


def vita49(x, samples=100, kind=1, streams=1, order=">"):
    """Data packets with a time, whose streams take turns."""
    packets = []
    for k in range(len(x) // samples):
        fields = [k % streams] * kind + [1_700_000_000, 0, k * samples]
        word = kind << 28 | 0x60 << 16 | k // streams % 16 << 16 | 1 + len(fields) + samples
        head = struct.pack(f"{order}{1 + len(fields)}I", word, *fields)
        packets.append(head + encode(x[k * samples :][:samples], "ci16_be"))
    return packets


def spike_xml(x, **changes):
    elements = {
        "DataType": "Complex Short",
        "CenterFrequency": "2400000000.000",
        "SampleRate": f"{RATE:.3f}",
        "ScaleFactor": 31.6,
        "IQFileName": "C:\\Captures\\first.iq",
        "EpochNanos": 1_700_000_000_123_456_789,
        "SampleCount": len(x),
    } | changes
    body = "".join(f"<{key}>{value}</{key}>\n" for key, value in elements.items())
    return f'<SignalHoundIQFile Version="1.0">\n{body}</SignalHoundIQFile>'.encode()


def sdriq(x, bits=16, start=1_700_000_000_250):
    head = struct.pack("<IQQII", int(RATE), 5_800_000_000, start, bits, 0)
    values = np.round(x.view(np.float32) * 2.0 ** (bits - 1)).astype("<i2" if bits == 16 else "<i4")
    return head + struct.pack("<I", zlib.crc32(head)) + values.tobytes()


def iq_xml(x, **changes):
    elements = {
        "Samples": len(x),
        'Clock unit="Hz"': "1.0e+006",
        "Format": "complex",
        "DataType": "float32",
        "NumberOfChannels": x.shape[1],
        "DataFilename": "data.bin",
        "UserData": '<RohdeSchwarz><CenterFrequency unit="Hz">4e9</CenterFrequency></RohdeSchwarz>',
    } | changes
    body = "".join(f"<{k}>{v}</{k.split()[0]}>" for k, v in elements.items() if v is not None)
    root = 'RS_IQ_TAR_FileFormat fileFormatVersion="1"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}>{body}</{root.split()[0]}>'.encode()


def iq_tar(x, data=None, **changes):
    data = encode(x, "cf32") if data is None else data
    return tar({"data.bin": data, "a.xml": iq_xml(x, **changes), "view.xslt": b"<a/>"})


def matlab_pairs(array, kind="<f8"):
    """A complex array as MATLAB keeps it: in a compound type, with its axes reversed."""
    pairs = np.empty(array.T.shape, [("real", kind), ("imag", kind)])
    pairs["real"], pairs["imag"] = array.T.real, array.T.imag
    return pairs


def mat73(variables, banner="7.3", **options):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as hdf5:
        for name, value in variables.items():
            if callable(value):
                value(hdf5, name)
            else:
                hdf5.create_dataset(name, data=value, **options)
    head = f"MATLAB {banner} MAT-file".encode().ljust(116) + bytes(8) + b"\x00\x02IM"
    return head + file.getvalue()[128:]


def meta_header(size_bytes, time_s=0.0, item_bytes=8, **tags):
    """A File Meta Sink header. The real sink's files are in test_gnuradio_meta.py."""
    fields = {"version": 0, "rx_rate": RATE, "rx_time": (int(time_s), time_s % 1), "type": 5}
    fields |= {"size": item_bytes, "cplx": True, "bytes": size_bytes}
    extras = serialize(tags)
    length = len(serialize(fields | {"strt": 0}) + extras)
    return serialize(fields | {"strt": length}) + extras
