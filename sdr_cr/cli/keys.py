"""`sdr-cr keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keys(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Make ZeroMQ CURVE keys, to secure a run that other machines can reach."""
    from sdr_cr.wire.security import make_keys

    make_keys(folder)
    print(
        f"Wrote keys to {folder}. Pass --keys {folder} to the run and to its clients.\n"
        "Another machine needs server.key and client.key_secret; never copy server.key_secret."
    )
