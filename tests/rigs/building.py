"""Fetches Debian's driver modules and compiles the stand-ins under them, once, into a cache.

Nothing is installed, so no program loads these modules unless it is pointed at them.
``python3 tests/rigs/building.py`` prepares them all; it needs only the standard library.
"""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

_HERE = Path(__file__).parent
_VECTORISE = ("-O3", "-fcx-limited-range", "-fno-trapping-math")
_COMPILE = ("g++", "-std=c++20", *_VECTORISE, "-shared", "-fPIC", "-pthread")


class UnavailableError(Exception):
    """This machine lacks something that a rig needs."""


class Recipe(NamedTuple):
    packages: tuple[str, ...]  # to unpack: the driver module, then headers or a program
    needs: str  # the installed libraries that the module links to
    replaces: str  # the library whose place the stand-in takes
    prefix: str | None = None  # its functions that the stand-in leaves out do nothing and return 0


RECIPES = {
    "b210": Recipe(("soapysdr0.8-module-uhd", "libusb-1.0-0-dev"), "libuhd", "libusb-1.0.so.0"),
    "rtlsdr": Recipe(
        ("soapysdr0.8-module-rtlsdr", "librtlsdr-dev"), "libsoapysdr", "librtlsdr.so.0", "rtlsdr_"
    ),
    "hackrf": Recipe(
        ("soapysdr0.8-module-hackrf", "libhackrf-dev"), "libsoapysdr", "libhackrf.so.0", "hackrf_"
    ),
    "bladerf": Recipe(
        ("soapysdr0.8-module-bladerf", "libbladerf-dev"),
        "libsoapysdr",
        "libbladeRF.so.2",
        "bladerf_",
    ),
    "remote": Recipe(
        ("soapysdr0.8-module-remote", "soapyremote-server"),
        "libavahi-client3",
        "libavahi-client.so.3",
    ),
}


class Built(NamedTuple):
    root: Path  # of the unpacked packages
    modules: Path  # for SOAPY_SDR_PLUGIN_PATH
    stand_in: Path  # for LD_PRELOAD


@cache
def build(kind):
    """Return the files of one rig, making those that the cache lacks."""
    recipe = RECIPES[kind]
    if missing := [tool for tool in ("apt-get", "dpkg", "g++", "nm") if not shutil.which(tool)]:
        raise UnavailableError(f"needs {', '.join(missing)}")
    with _locked(kind) as folder:
        root = folder / "packages"
        if not root.exists():
            _unpack(recipe.packages, root)
        (module,) = root.glob("usr/lib/*/SoapySDR/modules*/*.so")
        absent = re.findall(r"(\S+) => not found", _run("ldd", module))
        if set(absent) - {recipe.replaces}:
            raise UnavailableError(f"needs {recipe.needs}, for {', '.join(absent)}")
        sources = [_HERE / f"{kind}.cpp", *sorted(_HERE.glob("*.hpp")), Path(__file__)]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        stand_in = folder / f"{digest[:16]}.so"
        if not stand_in.exists():
            _compile(recipe, sources[0], root, module, stand_in)
        return Built(root, module.parent, stand_in)


@contextmanager
def _locked(kind):
    """Yield a rig's cache folder, which other test processes keep out of meanwhile."""
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache_home / "sdr-cr-rigs" / kind
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder


def _unpack(packages, root):
    with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
        try:
            _run("apt-get", "download", *packages, cwd=scratch)
        except RuntimeError as error:
            raise UnavailableError(f"needs {', '.join(packages)}: {error}") from None
        for archive in Path(scratch).glob("*.deb"):
            _run("dpkg", "-x", archive, "unpacked", cwd=scratch)
        Path(scratch, "unpacked").rename(root)


def _compile(recipe, source, root, module, target):
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        inputs = [source]
        if recipe.prefix:
            # Weak, so that the stand-in's own definitions win.
            wanted = re.findall(rf" U ({recipe.prefix}\w+)", _run("nm", "-D", module))
            inputs.append(Path(scratch, "defaults.cpp"))
            inputs[-1].write_text(
                "".join(f'extern "C" [[gnu::weak]] int {x}() {{ return 0; }}\n' for x in wanted)
            )
            inputs.append(f"-Wl,-soname,{recipe.replaces}")
        _run(*_COMPILE, "-I", root / "usr/include", *inputs, "-o", "out.so", cwd=scratch)
        Path(scratch, "out.so").rename(target)


def _run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


if __name__ == "__main__":
    for name in RECIPES:
        build(name)
