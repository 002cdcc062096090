"""Telling one sdr-cr from another, even where both bear the same version number."""

import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent


@cache
def code_digest() -> str:
    """Return a digest of the package's source, which is equal wherever it is installed."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")):
        if not name.startswith("starters/"):  # a wheel has these examples, and a checkout has not
            digest.update(name.encode() + b"\0" + (PACKAGE / name).read_bytes())
    return digest.hexdigest()
