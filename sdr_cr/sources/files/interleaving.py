"""Channels in a file that does not say whether they take turns, or follow one another whole.

A planar file that is read as interleaved gives "channels" that are successive samples of one
antenna. So each has the same power, and the same product with the value stored after it. True
channels differ in one or the other wherever there is a signal. This only ever advises.
"""

import logging

import numpy as np

from sdr_cr.arrays import Complex, to_complex64
from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.stores import InterleavedStore, Store, planar_store

log = logging.getLogger(__name__)

_RUN_SAMPLES = 512  # enough to tell two channels apart at an SNR of 0 dB
_MAX_RUNS = 512  # spread over the file, so that most bursts of a thousandth of it are met
_SIGNIFICANT = 36.0  # a squared mean over its variance: six standard errors
_LOUDER = 2.0  # than the quietest run; those of steady noise differ by under 1.4


def whole_planes(file: MappedFile, datatype: Datatype, channels: int, samples: int) -> Store:
    """Return planar channels, which can be found only if they fill the file."""
    if samples * channels * datatype.sample_bytes != file.size:
        raise InputError(
            f"{file.name} is not {channels} channels of {samples} {datatype} samples, one after "
            "another. Check that it is whole, and that its channels are of one length."
        )
    return planar_store(file, datatype, channels, samples, samples)


def warn_if_planar(file: MappedFile, datatype: Datatype, channels: int, name: str) -> None:
    values = InterleavedStore(file, datatype, 1, [(0, file.size // datatype.sample_bytes)])
    with np.errstate(all="ignore"):
        if _looks_planar(values, channels):
            log.warning(
                "%s is read as %d interleaved channels, but they look like successive samples of "
                "one, so the results may mean nothing. If each channel is stored whole, one after "
                "another, pass --set source.layout=planar; if not, source.layout=interleaved.",
                *(name, channels),
            )


def _looks_planar(values: Store, channels: int) -> bool:
    """Whether there is more than steady noise, and yet nothing tells the channels apart."""
    length, plane = _RUN_SAMPLES * channels, values.samples // channels
    runs = min(values.samples // (length + 1), _MAX_RUNS)
    total = np.zeros((2, 2 * channels), complex)
    powers, recurs = [], False
    for row in np.linspace(0, plane - _RUN_SAMPLES - 1, runs, dtype=int).tolist():
        run = _without_dc(values, row * channels, length + 1)
        products = run[:-1] * np.stack([run[:-1], run[1:]]).conj()
        by_channel = products.reshape(2, _RUN_SAMPLES, channels)
        differences = np.hstack(list(by_channel - by_channel.mean(axis=2, keepdims=True)))
        total += (sums := _sums(differences))
        # A burst shows in one run, and unequal gains in all. Planes repeat one signal, and with it
        # whatever chance has put there.
        if _has_mean(sums) or _has_mean(total, repeats=channels):
            return False
        powers.append(float(products[0].real.mean()))
        if not recurs and (later := row * channels + plane) + length <= values.samples:
            recurs = _has_mean(_sums(run[:-1] * _without_dc(values, later, length).conj()))
    return recurs or max(powers, default=0) > _LOUDER * min(filter(None, powers), default=np.inf)


def _without_dc(values: Store, start: int, count: int) -> Complex:
    run = to_complex64(values.fetch(start, count))[:, 0].astype(np.complex128)
    run -= run.mean()
    return run


def _sums(columns: Complex) -> Complex:
    """Return each column's sum and, as a second row, the variance of that sum by chance."""
    return np.array([columns.sum(axis=0), (columns * columns.conj()).sum(axis=0)])


def _has_mean(sums: Complex, repeats: int = 1) -> bool:
    return bool(np.any(np.abs(sums[0]) ** 2 > _SIGNIFICANT * repeats * sums[1].real))
