"""The file that `calibrate` writes, and whether it still fits a radio."""

import math
import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import msgspec

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_SETTINGS_BYTES
from sdr_cr.messages import Pair
from sdr_cr.outputs import replacing
from sdr_cr.sources.base import SourceInfo
from sdr_cr.storage.stored_noise import StoredNoise
from sdr_cr.text import check_nesting, check_version, read_text

VERSION = 1
FRESH_S = 24 * 3600


class StoredResponse(msgspec.Struct):
    gains: list[Pair]
    lags_samples: list[int]


class Calibration(msgspec.Struct, kw_only=True):
    format: Literal["sdr-cr calibration"]
    version: int
    created_unix_s: float
    radio: dict[str, Any]
    noise: StoredNoise
    response: StoredResponse | None = None
    # The power at an input that reads 0 dBFS, if the user gave a reference level.
    full_scale_dbm: Annotated[float, msgspec.Meta(ge=-300, le=300)] | None = None

    @classmethod
    def of(cls, info: SourceInfo, noise: StoredNoise) -> Self:
        return cls(
            format="sdr-cr calibration",
            version=VERSION,
            created_unix_s=time.time(),
            radio=_radio(info),
            noise=noise,
        )

    @classmethod
    def read(cls, path: Path, info: SourceInfo) -> Self:
        """Read a calibration, refusing one that was made with other radio settings."""
        text = read_text(path, MAX_SETTINGS_BYTES)
        check_nesting(text, str(path))
        try:
            tree = msgspec.json.decode(text, type=dict[str, Any])
            check_version(tree.get("version", VERSION), VERSION, str(path))
            calibration = msgspec.convert(tree | {"version": VERSION}, cls, strict=False)
        except msgspec.DecodeError as error:
            raise InputError(
                f"{path} is not a calibration: {error}. Make one with `sdr-cr calibrate`."
            ) from None
        # A file or stream does not know its radio's settings, so only what both know is compared.
        for key, now in _radio(info).items():
            if key in calibration.radio and not _same(then := calibration.radio[key], now):
                raise InputError(
                    f"{path} is stale: it was made with {key} = {then}, and now that is {now}. "
                    "Run `sdr-cr calibrate` again."
                )
        return calibration

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            print(msgspec.json.format(msgspec.json.encode(self), indent=1).decode(), file=file)


def _radio(info: SourceInfo) -> dict[str, Any]:
    known = {"rate_hz": info.rate_hz, "channels": info.channels, "frequency_hz": info.frequency_hz}
    plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(dict(info.radio) | known))
    return {key: value for key, value in plain.items() if value is not None}


def _same(then: object, now: object) -> bool:
    if isinstance(then, int | float) and isinstance(now, int | float):
        return math.isclose(then, now, rel_tol=1e-6)
    return then == now
