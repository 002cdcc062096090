"""From a file and overrides to checked settings."""

import difflib
import logging
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from sdr_cr.config.matrices import covariance
from sdr_cr.config.sections import PrimarySettings, Settings
from sdr_cr.config.units import parse_quantity
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_LEVEL_DB, MAX_SETTINGS_BYTES
from sdr_cr.text import check_nesting, check_version, read_text

# The settings that name a file.
PATH_KEYS = (
    "pilot.file", "sensing.calibration", "primary.loss_curve", "primary.channel_file",
    "simulation.trace", "simulation.channel_file",
)  # fmt: skip
# Several ways to say one thing. One layer may use one way, which replaces an earlier layer's.
RIVALS = {
    ("sensing.false_alarm", "sensing.detection"): "pin the threshold",
    ("primary.snr_db", "primary.signal_dbm"): "give the primary's own level",
    ("primary.inr_db", "primary.path_loss_db"): "give the secondary's level at the primary",
    ("primary.sinr_threshold_db", "primary.loss_curve", "primary.inr_limit_db"): "say what harms",
    ("primary.fading", "primary.channel_file"): "give the primary's channels",
}


def load_settings(
    file: str | os.PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Return the defaults, changed by a TOML `file` and then by ``{"section.key": value}``."""
    settings = Settings()
    if file is not None:
        settings = override(settings, read_overrides(Path(file)))
    return override(settings, overrides or {})


def override(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Return `settings` with ``{"section.key": value}`` applied. `None` makes a key absent."""
    tree = msgspec.to_builtins(settings)
    for keys, purpose in RIVALS.items():
        given = [key for key in keys if values.get(key) is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} both {purpose}. Set one of them.")
        if given:
            values = {key: _default(key) for key in keys} | dict(values)
    for key, value in values.items():
        if key not in key_types():
            raise _unknown_key(key)
        section, name = key.split(".")
        tree[section][name] = _convert(key, value, key_types()[key])
    _levels_from_dbm(tree["primary"], tree["secondary"]["peak_power_dbm"])
    changed = msgspec.convert(tree, Settings)
    _check_together(changed)
    return changed


def _default(key: str) -> Any:
    return attrgetter(key)(Settings())


def _levels_from_dbm(primary: dict[str, Any], peak_dbm: float) -> None:
    """`snr_db` and `inr_db` always hold the levels, whichever form they were given in."""
    signal_dbm, loss_db, noise_dbm = (
        primary[name] for name in ("signal_dbm", "path_loss_db", "noise_dbm")
    )
    for name, source, level_dbm in (
        ("snr_db", "signal_dbm", signal_dbm),
        ("inr_db", "path_loss_db", None if loss_db is None else peak_dbm - loss_db),
    ):
        if level_dbm is not None and noise_dbm is not None:
            primary[name] = level_db = level_dbm - noise_dbm
            if abs(level_db) > MAX_LEVEL_DB:
                raise InputError(
                    f"primary.{source} = {primary[source]:g} gives a level of {level_db:g} dB over "
                    f"primary.noise_dbm = {noise_dbm:g}, which is beyond {MAX_LEVEL_DB} dB. Check "
                    "their signs: a loss is positive, and noise is about -100 dBm."
                )


def as_overrides(settings: Settings) -> dict[str, Any]:
    """Return every setting that is neither absent nor replaced, as `override` takes them."""
    tree = msgspec.to_builtins(settings)
    pairs = ((key, tree[key.split(".")[0]][key.split(".")[1]]) for key in key_types())
    values = {key: value for key, value in pairs if value is not None}
    for usual, *others in RIVALS:
        if values.keys() & others:
            values.pop(usual, None)
    return values


def named_files(settings: Settings) -> dict[str, str]:
    """Return the files that the settings name, by key."""
    values = as_overrides(settings)
    return {key: values[key] for key in PATH_KEYS if isinstance(values.get(key), str)}


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse ``section.key=VALUE`` items: a TOML value, or a bare word as a string."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set {assignment!r} has no value. Write --set section.key=VALUE.")
        check_nesting(text, f"--set {key}")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            values[key] = text
    return values


@cache
def key_types() -> dict[str, Any]:
    """Map every ``section.key`` to its annotated type."""
    return {
        f"{section.name}.{key.name}": key.type
        for section in msgspec.structs.fields(Settings)
        if section.name != "version"
        for key in msgspec.structs.fields(section.type)
    }


def read_overrides(path: Path) -> dict[str, Any]:
    """Return a settings file's keys. Paths in it are relative to the file."""
    text = read_text(path, MAX_SETTINGS_BYTES)
    check_nesting(text, str(path))
    try:
        tree = tomllib.loads(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_toml_mend(text, str(error))}"
        ) from None
    check_version(tree.pop("version", 1), 1, str(path))
    values: dict[str, Any] = {}
    for section, table in tree.items():
        if not isinstance(table, dict):
            raise _unknown_key(section)
        values |= {f"{section}.{name}": value for name, value in table.items()}
    if not values:
        _warn_once(f"{path} sets nothing, so the defaults hold. Check that it was saved.")
    for key in PATH_KEYS:
        if isinstance(values.get(key), str):
            values[key] = str(path.parent / os.path.expanduser(values[key]))
    return values


def _toml_mend(text: str, error: str) -> str:
    """Name the character at fault if it is one that text pasted from a page brings along."""
    if place := re.search(r"line (\d+), column (\d+)", error):
        character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not character.isascii():
            name = unicodedata.name(character, "character").lower()
            return f"It has a {name} there. Type that line again, with plain spaces and quotes."
    return 'Mend that line; words and numbers with a unit need straight quotes, as in "2.4GHz".'


@cache
def _warn_once(text: str) -> None:
    """A command reads its settings file more than once."""
    logging.getLogger(__name__).warning("%s", text)


def _unknown_key(key: str) -> InputError:
    def likeness(known: str) -> float:
        pairs = ((key, known), (key.rpartition(".")[2], known.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, a[:80].lower(), b).ratio() for a, b in pairs)

    return InputError(f"Unknown setting {key!r}. Did you mean {max(key_types(), key=likeness)}?")


def _leaves(info: inspect.Type) -> Iterator[inspect.Type]:
    """Yield the scalar types that a value of this type, or its items, may have."""
    if isinstance(info, inspect.Metadata):
        yield from _leaves(info.type)
    elif isinstance(info, inspect.UnionType):
        for member in info.types:
            yield from _leaves(member)
    elif isinstance(info, inspect.ListType):
        yield from _leaves(info.item_type)
    else:
        yield info


def _tidy(key: str, value: Any, leaves: list[inspect.Type]) -> Any:
    """Turn what a person would write into what the type takes."""
    kinds = {type(leaf) for leaf in leaves}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_tidy(key, item, leaves) for item in value]
    if isinstance(value, dict) and isinstance(table := leaves[0], inspect.StructType):
        known = (each for each in msgspec.structs.fields(table.cls) if each.name in value)
        return value | {x.name: _convert(f"{key}.{x.name}", value[x.name], x.type) for x in known}
    if isinstance(value, complex):
        return _tidy(key, [value.real, value.imag], leaves)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str) and inspect.StrType not in kinds:
        word = value.strip().lower()
        if inspect.BoolType in kinds:
            return {"true": True, "false": False}.get(word, word)
        if inspect.LiteralType in kinds:
            return word
        if inspect.StructType in kinds:
            raise InputError(f"{key} is not a list of tables. Write it like [{{activity = 0.3}}].")
        value = parse_quantity(value, key)
    if isinstance(value, float):
        if not math.isfinite(value):
            raise InputError(f"{key} = {value} is not finite. Give a finite number.")
        if inspect.IntType in kinds and value.is_integer():
            return int(value)
    return value


def _convert(key: str, value: Any, kind: Any) -> Any:
    leaves = list(_leaves(inspect.type_info(kind)))
    try:
        return msgspec.convert(_tidy(key, value, leaves), kind)
    except msgspec.ValidationError as error:
        choices = [str(v) for x in leaves if isinstance(x, inspect.LiteralType) for v in x.values]
        rule = re.sub(r"`| \| null", "", str(error)).replace("$", key)
        mend = f"Choose one of {', '.join(choices)}" if choices else rule
        raise InputError(f"{key} = {repr(value)[:80]} is not valid. {mend}.") from None


def primary_antennas(primary: PrimarySettings) -> int:
    """Return the size of the primary receiver's array, unless a channel file gives it."""
    return primary.antennas or len(primary.r_pp or primary.r_sp or ()) or 4


def _check_together(settings: Settings) -> None:
    sensing, primary = settings.sensing, settings.primary
    if sensing.antennas is not None and not 0 < len(set(sensing.antennas)) == len(sensing.antennas):
        raise InputError(
            f"sensing.antennas = {sensing.antennas} is not valid. List one or more, each once."
        )
    if (count := settings.band.subbands).bit_count() != 1:
        lower = 1 << count.bit_length() - 1
        raise InputError(
            f"band.subbands = {count} is not a power of two. Use {lower} or {2 * lower}."
        )
    for key, rows in (("primary.r_pp", primary.r_pp), ("primary.r_sp", primary.r_sp)):
        covariance(key, rows, primary_antennas(primary), primary.correlation)
