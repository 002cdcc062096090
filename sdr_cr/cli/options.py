"""Flags that several commands share, and the settings that they make."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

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
Listen = Annotated[
    bool, Option("--listen", help="Sense the whole of every frame: no guard, pilot or data.")
]
Frames = Annotated[int | None, Option("--frames", metavar="K", min=1, help="Stop after K frames.")]
Jsonl = Annotated[
    str | None, Option("--jsonl", metavar="FILE", help="Log one record a frame; - is stdout.")
]
Publish = Annotated[
    str | None,
    Option("--publish", metavar="ENDPOINT", help=f"Publish here, as in {DEFAULT_ENDPOINT}."),
]
Wait = Annotated[
    bool, Option("--wait-for-subscriber", help="Hold the first frame until someone subscribes.")
]
BeamOut = Annotated[
    str | None,
    Option(
        "--beam-out",
        metavar="FILE",
        help="The beamformed data: raw complex64, a .sigmf-data name, or zmq:ENDPOINT.",
    ),
]
DataOut = Annotated[
    str | None,
    Option(
        "--data-out",
        metavar="NAME",
        help="Each frame's data, ready for a modem: a SigMF recording, or zmq:ENDPOINT.",
    ),
]
Control = Annotated[
    str | None, Option("--control", metavar="ENDPOINT", help="Accept changes here during the run.")
]
Pmt = Annotated[
    str | None,
    Option("--pmt", metavar="ENDPOINT", help="Also publish decisions as GNU Radio messages."),
]
Insecure = Annotated[bool, Option("--insecure", help="Bind beyond loopback without --keys.")]
Quiet = Annotated[bool, Option("--quiet", help="No live view and no progress lines.")]
Detector = Annotated[
    str | None, Option("--detector", metavar="FILE.py:NAME", help="Your own detector statistic.")
]
Beamformer = Annotated[
    str | None, Option("--beamformer", metavar="FILE.py:NAME", help="Your own beamformer.")
]
Policy = Annotated[
    str | None, Option("--policy", metavar="FILE.py:NAME", help="Your own rule to lower the power.")
]
OnFrame = Annotated[
    str | None,
    Option("--on-frame", metavar="FILE.py:NAME", help="Called with each frame's beamformed data."),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask cluster, which you must trust, and not on this machine's cores.",
    ),
]
LiveSource = Annotated[
    str | None,
    Argument(
        metavar="[SOURCE]",
        help="soapy:ARGS, zmq:ENDPOINT, kraken:HOST[:PORT] or sim:. Default: source.uri.",
    ),
]


def source_flags(
    sample_format: str | None, channels: int | None, rate: str | None
) -> dict[str, Any]:
    return {"source.format": sample_format, "source.channels": channels, "source.rate_hz": rate}


def build_settings(
    config: Path | None,
    assignments: list[str] | None,
    flags: dict[str, Any] | None = None,
    base: "Settings | None" = None,
) -> "Settings":
    """Layer `base` or the defaults, the file, ``--set``, and those `flags` that were given."""
    from sdr_cr.config import Settings, override, parse_assignments
    from sdr_cr.config.loading import read_overrides

    settings = override(base or Settings(), read_overrides(config) if config else {})
    settings = override(settings, parse_assignments(assignments or []))
    return override(settings, {k: v for k, v in (flags or {}).items() if v is not None})


def given_keys(config: Path | None, assignments: list[str] | None) -> set[str]:
    """Return the keys that the user set, even if only to their defaults."""
    from sdr_cr.config import parse_assignments
    from sdr_cr.config.loading import read_overrides

    in_file = read_overrides(config) if config and config.is_file() else {}  # a pipe is read once
    return {*in_file, *parse_assignments(assignments or [])}
