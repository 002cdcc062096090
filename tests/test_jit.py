"""The compile cache: where it cannot be written, and when it must not be trusted."""

import os
import runpy
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

KERNELS = {
    "constants.py": "GAIN = 2.0\n",
    "inner.py": """
from sdr_cr.jit import kernel
from sdr_cr.probe import (
    constants,
)
@kernel
def amplify(x):
    return constants.GAIN * x
""",
    "outer.py": """
import numpy as np
from sdr_cr.jit import kernel
from sdr_cr.probe.inner import amplify
@kernel
def total(count):
    values = np.zeros(count)
    return amplify(1) + amplify(2) + values[0]
""",
    "unrelated.py": "",
}
RUN = """
import logging; logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
from sdr_cr.probe.outer import total
print(total(1))
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package, with kernels in three more files of which each needs the next."""
    package = tmp_path / "sdr_cr"
    shutil.copytree(ROOT / "sdr_cr", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe").mkdir()
    for name, text in KERNELS.items():
        (package / "probe" / name).write_text(text)
    return package


def run(install, script=RUN, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=install.parent, env=environment, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr


@pytest.mark.slow
def test_the_cache_is_used_until_a_file_that_the_kernel_depends_on_changes(install):
    printed, said = run(install)
    assert printed == ["6.0"]
    assert said.startswith("INFO Compiling kernels")
    (install / "probe" / "unrelated.py").write_text("GAIN = 5.0\n")
    assert run(install) == (["6.0"], "")
    (install / "probe" / "constants.py").write_text("GAIN = 3.0\n")
    assert run(install)[0] == ["9.0"]


def flip_a_bit(stored):
    middle = len(stored) // 2
    return stored[:middle] + bytes([stored[middle] ^ 1]) + stored[middle + 1 :]


DAMAGE = [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: bytes(len(x)), flip_a_bit]
# A kernel of the test's own, with a cache of its own, opened afresh as by a new process.
SQUARE = "from sdr_cr.jit import kernel\n@kernel\ndef square(x):\n    return x * x\n"


@pytest.fixture
def fresh_square(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "square.py").write_text(SQUARE)
    return lambda: runpy.run_path(tmp_path / "square.py", run_name=__name__)["square"]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again_and_so_mended(tmp_path, fresh_square, suffix, damage):
    fresh_square()(3)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for loaded in (0, 1):
        square = fresh_square()
        assert (square(3), len(square.stats.cache_hits)) == (9, loaded)


def test_another_signatures_code_is_not_loaded(tmp_path, fresh_square):
    """So a kill leaves it, between the writes of a renumbered index and of the file it names."""
    square = fresh_square()
    assert (square(3), square(1.5)) == (9, 2.25)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    square = fresh_square()
    assert (square(1.5), len(square.stats.cache_hits)) == (2.25, 0)


def test_with_nowhere_to_write_it_compiles_without_a_cache_and_says_so(install):
    # Not even root can make a folder where a file is.
    blocked = install / "probe" / "__pycache__"
    blocked.touch()
    printed, said = run(install, HOME=str(blocked / "home"), XDG_CACHE_HOME=str(blocked / "cache"))
    assert printed == ["6.0"]
    (notice,) = said.splitlines()
    assert notice.startswith("WARNING Compiling kernels without a cache")
    assert "NUMBA_CACHE_DIR" in notice
    assert not list(install.parent.rglob("*.nbi"))


def test_a_users_own_numba_code_can_follow_ours_and_call_it(install):
    """It reuses the `np.zeros` that was compiled for our kernel, which has no machine code."""
    script = RUN + (
        "import numba, numpy as np\n"
        "from sdr_cr.probe.inner import amplify\n"
        "own = numba.njit(nogil=True, error_model='numpy')\n"
        "print(own(lambda n: np.zeros(n)[0] + amplify(n) + amplify(0.25))(4), amplify(5))"
    )
    assert run(install, script)[0] == ["6.0", "8.5", "10.0"]


@pytest.mark.slow
def test_an_untested_numba_compiles_the_ordinary_way(install):
    script = "from sdr_cr.jit import shortcuts; shortcuts.TESTED_VERSIONS.clear()" + RUN
    script += "from sdr_cr.probe.inner import amplify; print(bool(amplify.signatures))"
    assert run(install, script)[0] == ["6.0", "True"]


ASIDE = """
from sdr_cr.jit.aside import Step, run_with_help
from sdr_cr.probe import outer, steps
run_with_help([Step(steps.first), Step(steps.last, (1,))])
print(outer.total(1), len(outer.total.stats.cache_hits))
"""
# The first step waits until the other process has tried the last, as a long compile would.
STEPS = """
import pathlib, sys, time
from sdr_cr.probe import inner, outer
tried = pathlib.Path("tried")
def first():
    inner.amplify(1.5)
    while inner.amplify.stats.cache_misses and not tried.exists():
        time.sleep(0.01)
def last(value):
    helping = len(sys.argv) > 1
    try:
        if helping and {fails}:
            raise OSError
        outer.total(value)
    finally:
        if helping:
            tried.touch()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core to compile on")
@pytest.mark.parametrize(("fails", "loaded"), [(False, "1"), (True, "0")])
def test_a_kernel_is_compiled_aside_only_when_cold_and_here_if_that_fails(install, fails, loaded):
    (install / "probe" / "steps.py").write_text(STEPS.format(fails=fails))
    assert run(install, ASIDE)[0] == ["6.0", loaded]
    (install.parent / "tried").unlink()
    assert run(install, ASIDE) == (["6.0", "1"], "")
    assert not (install.parent / "tried").exists()
