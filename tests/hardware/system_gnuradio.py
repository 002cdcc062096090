"""The real GNU Radio, which runs under the system's Python."""

import subprocess
from functools import cache
from pathlib import Path

import pytest

_PYTHON = "/usr/bin/python3"


@cache
def _installed():
    probe = "import importlib.util as u, sys; sys.exit(not u.find_spec('gnuradio'))"
    return Path(_PYTHON).exists() and not subprocess.run([_PYTHON, "-I", "-c", probe]).returncode


def gnuradio_command(script, *arguments):
    """Return the command that runs `script` with GNU Radio at hand; or skip."""
    if not _installed():
        pytest.skip("needs GNU Radio")
    return [_PYTHON, "-I", "-c", script, *map(str, arguments)]
