"""MATLAB v5 to v7 files. SciPy loads the variable, but trusts its tags, so those are checked."""

import io
import logging
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.axes import find_axes
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.mat_variables import MAX_VARIABLES, choose, damaged, too_many
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.stores import ArrayStore

log = logging.getLogger(__name__)

MAX_VALUES = 1 << 25  # samples x channels; the variable is loaded whole

_HEADER_BYTES = 128
_PREVIEW_BYTES = 4096
_HDF5_VERSIONS, _HDF5_AT = (b"\x00\x02IM", b"\x02\x00MI"), 512
_MATRIX, _COMPRESSED, _COMPLEX_FLAG = 14, 15, 0x800
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by element type
_NUMERIC_CLASSES = range(6, 16)  # double, single, then int8, uint8, int16, ... uint64
_FIRST_INTEGER_CLASS = 8


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    flags: int  # the class is in the low byte
    offset: int  # of its element in the file
    size: int
    values_at: int  # of the real part, within the inflated element

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX_FLAG)


def read_mat(file: MappedFile, settings: SourceSettings, wanted: str | None) -> Recording:
    """Read the variable called `wanted`, or else the only complex array."""
    header = file.read(0, _HEADER_BYTES)
    # The banner may say 7.0 for either kind, so the version field decides.
    if header[124:] in _HDF5_VERSIONS or file.read(_HDF5_AT, 4) == b"\x89HDF":
        from sdr_cr.sources.files.mat_hdf5 import read_mat_hdf5

        return read_mat_hdf5(file, settings, wanted)
    try:
        order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}[header[124:]]
        variable = choose(list(_variables(file, order)), wanted, file.name)
        name = f"{file.name}:{variable.name}"
        samples, channels, channels_first = find_axes(variable.shape, settings.channels, name)
        element = _checked_element(file, variable, order)
    except (KeyError, struct.error, zlib.error):
        raise damaged(file.name) from None

    from scipy.io import loadmat

    try:
        # A plain header, so that SciPy follows no offset in the file's own.
        plain = io.BytesIO(b"MATLAB 5.0".ljust(116) + bytes(8) + header[124:] + element)
        del element
        with np.errstate(all="ignore"), plain:
            array = loadmat(plain)[variable.name].squeeze()
    except Exception:  # SciPy raises many kinds
        raise damaged(file.name) from None
    if (rank := (variable.flags & 0xFF) - _FIRST_INTEGER_CLASS) >= 0:
        full_scale = 2.0 ** ((8 << rank // 2) - 1)
        array = (array - rank % 2 * full_scale * (1 + 1j)) / full_scale
    array = (array.T if channels_first else array).reshape(samples, channels)
    with np.errstate(all="ignore"):
        store = ArrayStore(np.ascontiguousarray(array, np.complex64))
    return Recording(name=file.name, store=store, paths=[str(file.path)])


def _tag(data: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """Return a sub-element's type, where its bytes start, their count, and where the next is."""
    kind, size = struct.unpack_from(order + "II", data, at)
    if kind >> 16:  # the short form, which holds up to four bytes in the tag itself
        return kind & 0xFFFF, at + 4, min(kind >> 16, 4), at + 8
    return kind, at + 8, size, at + 8 + -(-size // 8) * 8


def _inflate(file: MappedFile, offset: int, size: int, limit: int, order: str) -> bytes:
    """Return up to `limit` bytes of the top-level element at `offset`, from its matrix tag."""
    if struct.unpack(order + "I", file.read(offset, 4))[0] != _COMPRESSED:
        return file.read(offset, min(size + 8, limit))
    return zlib.decompressobj().decompress(file.read(offset + 8, min(size, 2 * limit)), limit)


def _variables(file: MappedFile, order: str) -> Iterator[_Variable]:
    """Yield the numeric variables, without loading them."""
    offset = _HEADER_BYTES
    for _ in range(MAX_VARIABLES):
        if offset + 8 > file.size:
            return
        _, size = struct.unpack(order + "II", file.read(offset, 8))
        data = _inflate(file, offset, size, _PREVIEW_BYTES, order)
        kind, _, _, _, flags = struct.unpack_from(order + "5I", data)
        if kind != _MATRIX:
            raise damaged(file.name)
        if flags & 0xFF in _NUMERIC_CLASSES:
            _, at, count, following = _tag(data, 24, order)
            shape = struct.unpack_from(f"{order}{min(count // 4, 32)}i", data, at)
            _, at, count, following = _tag(data, following, order)
            if name := data[at : at + count].decode("latin-1"):
                yield _Variable(name, shape, flags, offset, size, following)
        offset += 8 + size
    raise too_many(file.name)


def _checked_element(file: MappedFile, variable: _Variable, order: str) -> bytes:
    values = math.prod(variable.shape)
    if values > MAX_VALUES:
        raise InputError(
            f"{file.name}: {variable.name} has {values} values, over the limit of {MAX_VALUES} "
            "for this version of the format, which is loaded whole. Save it with -v7.3."
        )
    at = variable.values_at
    # 64 spare bytes take zlib to the end of its stream, where it tests the checksum.
    element = _inflate(file, variable.offset, variable.size, at + 16 * values + 64, order)
    for _ in ("real", "imaginary"):
        kind, start, size, at = _tag(element, at, order)
        if size != values * _VALUE_BYTES[kind] or start + size > len(element):
            raise damaged(file.name)
    return element
