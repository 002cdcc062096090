"""NumPy ``.npy`` files. Only the header goes through NumPy, so nothing can be unpickled."""

import io
import logging
import warnings
from typing import Any

import numpy as np

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.axes import find_axes
from sdr_cr.sources.files.datatypes import Datatype, find_datatype, parse_format, real_valued
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.stores import InterleavedStore, Store, planar_store

log = logging.getLogger(__name__)

_MAX_HEADER_BYTES = 16 << 10


def read_npy(file: MappedFile, settings: SourceSettings) -> Recording:
    name = file.name
    shape, fortran_order, dtype, offset = _read_header(file)
    datatype = _datatype(dtype, name)
    if dtype.kind != "c":
        pairs = len(shape) > 1 and shape[-1] == 2 and not fortran_order
        if not (pairs and settings.format and parse_format(settings.format) == datatype):
            mend = f"If its last axis is I and Q, pass --format {datatype}."
            raise real_valued(name, dtype.name, mend if pairs else "Save a complex array.")
        shape = shape[:-1]
    samples, channels, channels_first = find_axes(shape, settings.channels, name)
    size = datatype.sample_bytes
    values = (file.size - offset) // size
    planar = channels > 1 and channels_first != fortran_order
    held = min(samples, values - (channels - 1) * samples if planar else values // channels)
    if held < 1:
        raise InputError(f"{name} is cut short, with no sample of its last channel. Save it again.")
    if held < samples:
        log.warning("%s is cut short: it holds %d of its %d samples.", name, held, samples)
    elif values > samples * channels:
        log.warning("%s goes on after its first array; the rest is left out.", name)
    store: Store
    if planar:
        store = planar_store(file.part(offset, file.size), datatype, channels, samples, held)
    else:
        store = InterleavedStore(file, datatype, channels, [(offset, held)])
    return Recording(name=name, store=store, paths=[str(file.path)], datatype=datatype)


def _read_header(file: MappedFile) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    head = io.BytesIO(file.read(0, _MAX_HEADER_BYTES))
    layout = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = layout.read_magic(head)
            read = layout.read_array_header_1_0 if major == 1 else layout.read_array_header_2_0
            return (*read(head), head.tell())
    except Exception:  # the header is a Python literal, whose parser raises many kinds
        raise InputError(f"{file.name} has a damaged .npy header. Save it again.") from None


def _datatype(dtype: np.dtype[Any], name: str) -> Datatype:
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which can run code. Save a complex array.")
    kind, bits = (
        ("f", dtype.itemsize * 4) if dtype.kind == "c" else (dtype.kind, dtype.itemsize * 8)
    )
    datatype = find_datatype(f"c{kind}{bits}_{'be' if dtype.str[0] == '>' else 'le'}")
    if datatype is None or dtype.kind not in "cfiu":
        raise InputError(f"{name} holds {dtype.name} values. Save it as complex64 or complex128.")
    return datatype
