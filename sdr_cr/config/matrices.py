"""Covariance matrices from settings, checked."""

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.config.fields import Matrix
from sdr_cr.errors import InputError

_TOLERANCE = 1e-4  # of the largest entry: matrices get pasted with few digits


def covariance(key: str, rows: Matrix | None, size: int, correlation: float) -> Complex:
    """Return the ``(size, size)`` matrix that `rows` hold, else ``correlation ** |i - j|``."""
    if rows is None:
        index = np.arange(size)
        return np.asarray(correlation ** np.abs(index[:, None] - index), np.complex128)
    if len(rows) != size or any(len(row) != size for row in rows):
        raise InputError(
            f"{key} has the wrong size: its rows have {[len(row) for row in rows]} entries, but "
            f"the array has {size} antennas. Give {size} rows of {size} numbers or [re, im] pairs."
        )
    matrix = np.array(
        [[complex(*x) if isinstance(x, tuple) else complex(x) for x in row] for row in rows]
    )
    scale = np.abs(matrix).max()
    if not 1e-12 < scale < 1e12:
        raise InputError(f"{key} has a largest entry of {scale:g}. Scale its diagonal to about 1.")
    asymmetry = np.abs(matrix - matrix.conj().T)
    if asymmetry.max() > _TOLERANCE * scale:
        i, j = divmod(int(asymmetry.argmax()), size)
        raise InputError(
            f"{key} is not Hermitian: entry [{i}][{j}] is {matrix[i, j]:g} and entry [{j}][{i}] "
            f"is {matrix[j, i]:g}. Make each the conjugate of the other."
        )
    hermitian: Complex = (matrix + matrix.conj().T) / 2
    lowest = np.linalg.eigvalsh(hermitian)[0]
    if lowest < -_TOLERANCE * scale:
        raise InputError(
            f"{key} is not positive semi-definite: it has the eigenvalue {lowest:.3g}. "
            "Check the entries off the diagonal."
        )
    return hermitian
