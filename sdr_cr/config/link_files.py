"""Reading a loss curve, and a file of channels."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.config.tables import Column, read_rows
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_LEVEL_DB, MAX_PRIMARY_ANTENNAS, MAX_TABLE_BYTES

_LOSS = "a share from 0 to 1, or a percentage with its % sign"
_COLUMNS = Column("sinr_db", "SINR", "decibels, as in 4.5"), Column("loss", "loss", _LOSS, True)
# Counting makes a measured loss rise a little here and there. More is the share delivered.
_MOST_RISE = 0.25


def read_loss_curve(given: str | Sequence[tuple[float, float]]) -> Real:
    """Return ``(n, 2)`` rows of a rising SINR in dB, and the highest loss at that SINR or over."""
    if isinstance(given, str):
        name, rows = given, list(read_rows(_regular_file(given, "primary.loss_curve"), _COLUMNS))
    else:
        name = "primary.loss_curve"
        rows = [(f"Row {k} of {name}", *row) for k, row in enumerate(given, 1)]
    for where, sinr_db, loss in rows:
        if not 0 <= loss <= 1:
            raise InputError(f"{where} has the loss {loss:g}. Give {_LOSS}.")
        if abs(sinr_db) > MAX_LEVEL_DB:
            raise InputError(f"{where} has the SINR {sinr_db:g}. Give it in decibels.")
    if len(rows) < 2:
        raise InputError(f"{name} has under two rows. Give sinr_db,loss at two SINRs or more.")
    rows.sort(key=lambda row: (row[1], -row[2]))
    sinr_db, loss = np.array([row[1:] for row in rows]).T
    worst = np.maximum.accumulate(loss[::-1])[::-1]
    if (risen := loss - np.minimum.accumulate(loss) > _MOST_RISE).any():
        where, at_db, risen_to = rows[int(risen.argmax())]
        raise InputError(
            f"{where} has the loss {risen_to:g} at {at_db:g} dB, far over that at a lower SINR. "
            "Give the share of packets that are lost, not of those that arrive."
        )
    return np.column_stack([sinr_db, worst])


def read_channels(path: str, key: str, antennas: Mapping[str, int | None]) -> list[Complex]:
    """Return an ``.npz`` file's arrays of these names, each ``(rows, antennas)`` of mean power 1.

    Each keeps the first so many of its antennas, or all.
    """
    name, arrays = f"{key} {path}", []
    for array, stored in _arrays(_regular_file(path, key), name, list(antennas)).items():
        gains = stored[:, None] if stored.ndim == 1 else stored
        if gains.dtype.kind not in "cfi" or gains.ndim != 2 or not gains.size:
            raise InputError(
                f"{array} in {name} holds {stored.dtype} of shape {stored.shape}. Save complex "
                "gains of shape (draws, antennas)."
            )
        if not (antennas[array] or 1) <= gains.shape[1] <= MAX_PRIMARY_ANTENNAS:
            raise InputError(
                f"{array} in {name} has {gains.shape[1]:,} antennas, and the settings need "
                f"{antennas[array] or f'{MAX_PRIMARY_ANTENNAS} at most'}. Save it as (draws, "
                "antennas), or change primary.antennas or source.channels."
            )
        gains = gains[:, : antennas[array]].astype(np.complex128)
        if len(bad := np.flatnonzero(~np.isfinite(gains).all(axis=1))):
            raise InputError(
                f"Row {bad[0]} of {array} in {name}, counted from 0, is not finite. Leave out the "
                "rows that were not measured."
            )
        if not (largest := max(np.abs(gains.real).max(), np.abs(gains.imag).max())):
            raise InputError(f"{array} in {name} is all zeros. Check that it was measured.")
        gains /= largest  # so that no unit overflows
        arrays.append(gains / np.sqrt(np.mean(np.abs(gains) ** 2)))
    if len({len(each) for each in arrays}) > 1 or arrays[0].shape != arrays[1].shape:
        shapes = ", ".join(f"{x} is {y.shape}" for x, y in zip(antennas, arrays, strict=True))
        raise InputError(f"In {name}, {shapes}. Give each one row for each draw, of like antennas.")
    return arrays


def portable(values: dict[str, Any]) -> dict[str, Any]:
    """Return these settings as a recording keeps them, for a replay from any folder."""
    kept = dict(values)
    if isinstance(path := kept.get("primary.loss_curve"), str):
        kept["primary.loss_curve"] = read_loss_curve(path).tolist()
    if path := kept.get("primary.channel_file"):
        kept["primary.channel_file"] = os.path.abspath(path)
    return kept


def file_stamp(path: object) -> tuple[int, ...] | None:
    """Return what changes when the file does; `None` if `path` names none."""
    if not isinstance(path, str) or not os.path.isfile(path):
        return None
    found = os.stat(path)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _regular_file(path: str, key: str) -> Path:
    """It is read more than once, and a pipe would hang the run that was asked to."""
    if not Path(path).is_file():
        raise InputError(f"{key} names {path}, which is not a file. Check the path.")
    if Path(path).stat().st_size > MAX_TABLE_BYTES:
        raise _too_large(f"{key} {path}")
    return Path(path)


def _too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of {MAX_TABLE_BYTES >> 20} MiB. Keep fewer rows.")


def _arrays(path: Path, name: str, wanted: list[str]) -> dict[str, np.typing.NDArray[np.generic]]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
            if missing := [array for array in wanted if array not in members]:
                raise InputError(
                    f"{name} has no {missing[0]}, but {repr(list(members))[:80]}. Write it with "
                    f"numpy.savez(file, {', '.join(f'{array}=...' for array in wanted)})."
                )
            if sum(members[array].file_size for array in wanted) > MAX_TABLE_BYTES:
                raise _too_large(f"{name}, unpacked,")
            return {x: np.lib.format.read_array(archive.open(members[x])) for x in wanted}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
    except Exception:  # the parsers of zip files and of NumPy's headers raise a dozen kinds
        raise InputError(
            f"{name} is not a whole .npz file of numbers. Write it with numpy.savez."
        ) from None
