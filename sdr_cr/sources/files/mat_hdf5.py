"""MATLAB v7.3 files, which are HDF5. h5py reads a slab at a time, so they may be of any size."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from sdr_cr.arrays import Samples
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError, SdrCrError
from sdr_cr.limits import MAX_DECODER_BYTES
from sdr_cr.sources.files.axes import find_axes
from sdr_cr.sources.files.compressed import check_expansion
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.mat_variables import MAX_VARIABLES, choose, damaged, too_many
from sdr_cr.sources.files.recording import Recording

_SLAB_SAMPLES = 1 << 16  # h5py takes about 0.1 ms a call, whatever it reads
_BUILT_IN_FILTERS = {
    h5py.h5z.FILTER_DEFLATE,
    h5py.h5z.FILTER_SHUFFLE,
    h5py.h5z.FILTER_FLETCHER32,
    h5py.h5z.FILTER_LZF,
}


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]  # as MATLAB shows it, which is the reverse of HDF5's
    is_complex: bool
    dataset: Any


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except SdrCrError:
        raise
    except Exception:  # h5py turns the library's errors into many kinds
        raise damaged(name) from None


class _SlabStore:
    """Keeps the slab last read. Slabs start where chunks do, so that none is unpacked twice."""

    def __init__(
        self, hdf5: Any, dataset: Any, time_axis: int, channels: int, file: MappedFile
    ) -> None:
        self.samples: int = dataset.shape[time_axis]
        self.channels = channels
        self.sample_type = np.dtype(np.complex64)
        self._dataset, self._time_axis, self._file = dataset, time_axis, file
        self._closer = weakref.finalize(self, hdf5.close)  # at the latest, before Python ends
        chunk = dataset.chunks[time_axis] if dataset.chunks else 1
        self._step = chunk * -(-_SLAB_SAMPLES // chunk)
        self._start, self._slab = 0, np.empty((0, channels), np.complex64)

    def fetch(self, start: int, count: int) -> Samples:
        pieces = []
        while count:
            if not 0 <= start - self._start < len(self._slab):
                first = start - start % self._step
                self._start, self._slab = first, self._load(first)
            pieces.append(self._slab[start - self._start :][:count])
            start, count = start + len(pieces[-1]), count - len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _load(self, start: int) -> Samples:
        index = (*[slice(None)] * self._time_axis, slice(start, start + self._step))
        with _reading(self._file.name):
            stored = np.moveaxis(self._dataset[index], self._time_axis, 0)
        stored = stored.reshape(-1, self.channels)
        slab = np.empty(stored.shape, np.complex64)
        with np.errstate(all="ignore"):
            if stored.dtype.kind == "c":
                slab[:] = stored
            else:
                slab.real, slab.imag = (
                    _at_full_scale(stored["real"]),
                    _at_full_scale(stored["imag"]),
                )
        slab.flags.writeable = False
        return slab

    def close(self) -> None:
        self._closer()
        self._file.close()


def _at_full_scale(values: Samples) -> Samples:
    if values.dtype.kind == "f":
        return values
    return values / 2.0 ** (8 * values.itemsize - 1) - (1 if values.dtype.kind == "u" else 0)


def read_mat_hdf5(file: MappedFile, settings: SourceSettings, wanted: str | None) -> Recording:
    with _reading(file.name):
        hdf5 = h5py.File(file.stream(MAX_DECODER_BYTES), "r")
        try:
            variable = choose(list(_variables(hdf5, file.name)), wanted, file.name)
            name, dataset = f"{file.name}:{variable.name}", variable.dataset
            samples, channels, _ = find_axes(variable.shape, settings.channels, name)
            time_axis = dataset.shape.index(samples)
            _check_storage(dataset, time_axis, channels, file, name)
            store = _SlabStore(hdf5, dataset, time_axis, channels, file)
        except BaseException:
            hdf5.close()
            raise
    return Recording(name=file.name, store=store, paths=[str(file.path)])


def _variables(hdf5: Any, name: str) -> Iterator[_Variable]:
    """Yield the numeric variables. Links are not followed, since they can lead to other files."""
    for count, key in enumerate(hdf5):
        if count == MAX_VARIABLES:
            raise too_many(name)
        if not isinstance(hdf5.get(key, getlink=True), h5py.HardLink):
            continue
        dataset = hdf5[key]
        if not isinstance(dataset, h5py.Dataset) or not dataset.shape:
            continue
        dtype = dataset.dtype
        paired = set(dtype.names or ()) == {"real", "imag"}
        if paired and not (dtype["real"] == dtype["imag"] and dtype["real"].kind in "fiu"):
            continue
        # An empty array is stored as its dimensions.
        if (paired or dtype.kind in "cfiu") and "MATLAB_empty" not in dataset.attrs:
            yield _Variable(key, dataset.shape[::-1], paired or dtype.kind == "c", dataset)


def _check_storage(
    dataset: Any, time_axis: int, channels: int, file: MappedFile, name: str
) -> None:
    mend = "Save it again with save(..., '-v7.3', '-nocompression')."
    properties = dataset.id.get_create_plist()
    filters = {properties.get_filter(k)[0] for k in range(properties.get_nfilters())}
    if dataset.is_virtual or dataset.external or filters - _BUILT_IN_FILTERS:
        raise InputError(f"{name} needs other files, or a plug-in, to be read. {mend}")
    item_bytes = dataset.dtype.itemsize
    check_expansion(file.size, math.prod(dataset.shape) * item_bytes, name, mend)
    if chunks := dataset.chunks:
        slab_bytes = max(math.prod(chunks), chunks[time_axis] * channels) * item_bytes
        if slab_bytes > MAX_DECODER_BYTES:
            raise InputError(
                f"{name} has chunks over the limit of {MAX_DECODER_BYTES >> 20} MiB. {mend}"
            )
