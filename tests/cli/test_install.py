"""The package as a user gets it: from a wheel and from a git URL, outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from sdr_cr.config import load_settings
from tests.support import ROOT, records, without_occasion

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files(top):
    """What was installed, but for pip's own notes on where it came from."""
    paths = [path for name in ("sdr_cr", "bin") for path in (top / name).rglob("*")]
    return {path.relative_to(top): path.read_bytes() for path in paths if path.is_file()}


def test_the_installed_package_writes_its_starters_and_runs_the_demo(tmp_path):
    # The dependencies are this environment's, so that nothing is downloaded.
    pip = (sys.executable, "-m", "pip", "--disable-pip-version-check")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    source, target = tmp_path / "source", tmp_path / "installed"
    for name in ("sdr_cr", "hw_configs", "flowgraphs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (("init",), ("add", "."), (*identity, "commit", "-m", "Test")):
        run("git", *words, cwd=source)
    for package, folder in ((wheel, target), (f"git+file://{source}", tmp_path / "from_git")):
        run(*pip, "install", *offline, "--no-compile", "--target", folder, package)
    assert files(target) == files(tmp_path / "from_git")
    shutil.rmtree(source)

    environment = os.environ | {
        "PYTHONPATH": str(target),
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
    }
    empty = tmp_path / "empty"
    empty.mkdir()
    for name in ("usrp_b210", "flowgraphs"):
        run(target / "bin" / "sdr-cr", "init", name, cwd=empty, env=environment)
    assert load_settings(empty / "usrp_b210.toml") == load_settings(
        ROOT / "hw_configs/usrp_b210.toml"
    )
    flowgraphs = [
        {path.name: path.read_bytes() for path in (top / "flowgraphs").glob("*.*")}
        for top in (empty, ROOT)
    ]
    assert flowgraphs[0] == flowgraphs[1]

    command = [target / "bin" / "sdr-cr", "demo", "--frames", "20", "--jsonl", "-"]
    command += ["--set", "frame.budget_s=10"]
    cold, warm = (
        subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        for _ in range(2)
    )
    assert cold.returncode == 0, cold.stderr
    assert "truth    outage" in cold.stderr
    assert [x.stderr.count("Compiling kernels") for x in (cold, warm)] == [1, 0]
    first, again = (
        [without_occasion(x) for x in records(done.stdout)[:2]] for done in (cold, warm)
    )
    assert first == again
    script = "import sdr_cr.views.monitor.assets as a; print(a.__file__, len(a.assets()))"
    assert run(sys.executable, "-c", script, cwd=tmp_path, env=environment).startswith(str(target))
