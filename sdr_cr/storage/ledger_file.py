"""The file of `run --ledger`, in which one run leaves its accounts to the next."""

import math
import os
import zlib
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_SETTINGS_BYTES
from sdr_cr.outputs import Claim
from sdr_cr.receiver.ledger.state import KeptAccount, has_room
from sdr_cr.text import check_nesting, check_version, read_text

VERSION = 1
_FORMAT: Literal["sdr-cr ledger"] = "sdr-cr ledger"
_SAME = 1e-6  # of a rate or frequency, which a driver may round anew
_START_AFRESH = "Restore a copy, or remove it to start with a new allowance."


class StoredBand(msgspec.Struct, kw_only=True):
    frequency_hz: float | None  # null if the source does not know it
    rate_hz: float
    subbands: int


class _Stored(msgspec.Struct, kw_only=True):
    format: Literal["sdr-cr ledger"]
    version: int
    band: StoredBand
    accounts: list[KeptAccount]
    crc32: int  # of the accounts' numbers, in order, as little-endian doubles


class LedgerFile:
    """Making one claims the file, and reads its `accounts`. Each `write` replaces it whole."""

    def __init__(self, path: Path, band: StoredBand) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"The ledger {path} is not a regular file. Give a file's name.")
        self._band, existed = band, path.exists()
        self._written: list[KeptAccount] | None = None
        self._claim = Claim(path)
        try:
            self.accounts = _read(path, band) if existed else []
            if not existed:  # at once, since an empty file would pass for a damaged one
                self.write([])
        except (InputError, OSError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from None

    def write(self, accounts: list[KeptAccount]) -> None:
        if accounts == self._written:
            return
        stored = _Stored(
            format=_FORMAT,
            version=VERSION,
            band=self._band,
            accounts=accounts,
            crc32=_crc(accounts),
        )
        with open(self._claim.stage(), "wb", closefd=False) as file:
            file.write(msgspec.json.format(msgspec.json.encode(stored), indent=1) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._claim.commit()
        self._written = accounts

    def close(self) -> None:
        self._claim.close(leave_empty=False)


def _crc(accounts: list[KeptAccount]) -> int:
    numbers = [np.hstack(msgspec.structs.astuple(each)) for each in accounts]
    return zlib.crc32(np.array(numbers, "<f8").tobytes())


def _read(path: Path, band: StoredBand) -> list[KeptAccount]:
    text = read_text(path, MAX_SETTINGS_BYTES)
    check_nesting(text, str(path))
    try:
        tree = msgspec.json.decode(text, type=dict[str, Any])
        if tree.get("format") != _FORMAT:
            raise InputError(f"{path} is not a ledger. Give --ledger another name.")
        check_version(tree.get("version"), VERSION, str(path))
        stored = msgspec.convert(tree | {"version": VERSION}, _Stored)
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged, or not a ledger: {error}. {_START_AFRESH}") from None
    if stored.crc32 != _crc(stored.accounts) or not has_room(stored.accounts, stored.band.subbands):
        raise InputError(f"{path} is damaged: its accounts are not as written. {_START_AFRESH}")
    for key, now in msgspec.structs.asdict(band).items():
        then = getattr(stored.band, key)
        if None not in (then, now) and not math.isclose(then, now, rel_tol=_SAME):
            raise InputError(
                f"{path} is the ledger of another band: it was kept with {key} = {then:.10g}, and "
                f"now that is {now:.10g}. Give each band a ledger of its own."
            )
    band.frequency_hz = band.frequency_hz or stored.band.frequency_hz
    return stored.accounts
