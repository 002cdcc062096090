"""A SoapySDR driver for tests, loaded by the real library: ``fake_radio(channels=4)`` is a URI.

Its arguments, with their defaults:

    channels=2        receive channels; tx_channels=1
    file=PATH         cf32 to play, `channels` interleaved; else white noise at noise_dbfs=-50
    loop=1            0: fall silent at the end of the file
    paced=1           0: deliver as fast as it is read
    max_read, max_write, mtu=2000
    stamps=good       none, sparse, constant, junk, or step (the clock is set back once)
    clock=1           0: no hardware time; clock_offset_s=0 from the host's clock
    drops=AT:N;AT:N   lose N samples at index AT, and return drop_code=-4 (0: say nothing)
    timed_start=0     1: refuse to start two channels at once; command_delay_s=0 makes it late
    activate_code=0   what activateStream returns
    unplug=PATH       gone while that file exists; reads then give dead_code=-1 until reopened
    ignore=NAME       a setter that does nothing: antenna, clock, agc or offset
    stream_key=KEY    the one stream argument that it lists
    hang=1            its second read never returns
    unlocked=SENSOR   ref_locked or lo_locked stays false
    rate_step, mixer=1, serial=F001
    log=PATH          a line for each open, start, stop and so on; `start_ns N` is sample 0's time
    tx_file=PATH      what goes on the air; read it with `transmissions`

`with_models` gives a command the drivers of models.cpp instead, which take these arguments too.
"""

import ctypes
import fcntl
import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

_HERE = Path(__file__).parent


def fake_radio(**arguments):
    """Return the URI of a fake radio, after `install`."""
    install()
    pairs = {"driver": "fake"} | arguments
    return "soapy:" + ",".join(f"{key}={value}" for key, value in pairs.items())


def module_folder(name="fake"):
    """Return the folder that holds this driver alone, or the `models` alone."""
    return _build(name)


def install():
    """Make this driver the only one that SoapySDR sees, here and in child processes; or skip."""
    os.environ.update(_alone(_build("fake")))


def with_models():
    """Return an environment in which SoapySDR sees the models of real drivers, and no other."""
    return os.environ | _alone(_build("models"))


def _alone(folder):
    # A root that does not exist hides the system's modules.
    return {"SOAPY_SDR_ROOT": str(folder / "nothing"), "SOAPY_SDR_PLUGIN_PATH": str(folder)}


@cache
def _build(name):
    try:
        library = ctypes.CDLL("libSoapySDR.so")
    except OSError:
        pytest.skip("needs libsoapysdr-dev")
    if not (compiler := shutil.which("g++") or shutil.which("c++")):
        pytest.skip("needs a C++ compiler")
    library.SoapySDR_getLibVersion.restype = ctypes.c_char_p
    source = _HERE / f"{name}.cpp"
    text = source.read_bytes() + (_HERE / "fake_radio.hpp").read_bytes()
    digest = hashlib.sha256(text + library.SoapySDR_getLibVersion()).hexdigest()
    folder = Path(tempfile.gettempdir(), f"sdr-cr-driver-{os.getuid()}-{digest[:16]}")
    folder.mkdir(mode=0o700, exist_ok=True)
    assert folder.stat().st_uid == os.getuid(), f"{folder} belongs to someone else"
    module, unfinished = folder / f"lib{name}.so", folder / "unfinished"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not module.exists():
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC"]
            subprocess.run([compiler, *flags, source, "-o", unfinished, "-lSoapySDR"], check=True)
            unfinished.rename(module)
    return folder


class Transmission(NamedTuple):
    """The samples of one write, and when the first was on the air, in Unix nanoseconds."""

    start_ns: int
    samples: np.ndarray
    ends_burst: bool


def transmissions(path):
    """Read a `tx_file`, as far as it is written."""
    data, offset, found = Path(path).read_bytes() if Path(path).exists() else b"", 0, []
    while offset + 24 <= len(data):
        start_ns, count, ends = map(int, np.frombuffer(data, np.int64, 3, offset))
        if offset + 24 + 8 * count > len(data):
            break
        samples = np.frombuffer(data, np.complex64, count, offset + 24)
        found.append(Transmission(start_ns, samples, bool(ends)))
        offset += 24 + 8 * count
    return found


def events(path):
    """Read a `log`."""
    return [line.strip() for line in Path(path).read_text().splitlines()]
