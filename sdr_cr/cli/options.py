"""Flags that several commands share, and the settings that they make."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from sdr_cr.config import Settings

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5755"

Config = Annotated[Path | None, Option("--config", metavar="FILE", help="A TOML settings file.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting; may be repeated."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Format = Annotated[
    str | None,
    Option("--format", metavar="FORMAT", help="Of raw samples: cf32, ci16, ci8, cu8, ..."),
]
Channels = Annotated[
    int | None, Option("--channels", metavar="M", help="Channels, interleaved sample by sample.")
]
Rate = Annotated[str | None, Option("--rate", metavar="HZ", help="Sample rate: 2e6, or 2MHz.")]
Keys = Annotated[
    Path | None, Option("--keys", metavar="DIR", help="CURVE keys, as made by `sdr-cr keys`.")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing recording or calibration.")
]


def build_settings(
    config: Path | None, assignments: list[str] | None, flags: dict[str, Any] | None = None
) -> "Settings":
    """Layer the defaults, the file, ``--set``, and those `flags` (by setting) that were given."""
    from sdr_cr.config import load_settings, override, parse_assignments

    settings = load_settings(config, parse_assignments(assignments or []))
    return override(settings, {k: v for k, v in (flags or {}).items() if v is not None})
