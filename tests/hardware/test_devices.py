"""`sdr-cr devices`, and finding the library."""

import json
import os
import sys
from pathlib import Path

import pytest

from sdr_cr.cli.devices import devices
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import RunError
from sdr_cr.soapy import advice, drivers, library
from sdr_cr.sources.live import open_live
from tests.soapy_driver import install
from tests.support import cli


@pytest.fixture(autouse=True)
def _only_the_fake_driver():
    install()


def test_a_named_driver_is_searched_and_versions_are_shown():
    lines = cli("devices", "fake", "--versions").stdout.splitlines()
    assert lines[0] == "soapy:driver=fake,serial=F001  Fake radio"
    assert any(line.startswith("SoapySDR 0.8") for line in lines)
    (module,) = (line for line in lines if line.startswith("module"))
    assert module.endswith("libfake.so  1.0  fake")


def test_a_driver_that_might_use_the_network_is_not_searched(capsys):
    devices(as_json=True)
    assert json.loads(capsys.readouterr().out) == {"radios": [], "unsearched_drivers": ["fake"]}


def test_a_usb_driver_is_searched_and_its_source_opens(monkeypatch, capsys):
    monkeypatch.setitem(drivers.LOCAL_SEARCHES, "fake", {})
    devices(as_json=True)
    (radio,) = json.loads(capsys.readouterr().out)["radios"]
    source = open_live(radio["source"], SourceSettings())
    source.close()
    assert source.info.radio["serial"] == radio["details"]["serial"] == "F001"


def test_an_unknown_driver_names_the_installed_ones():
    assert "it has fake" in cli("devices", "nonesuch", status=2).stderr


def test_a_missing_library_gives_the_install_line(monkeypatch):
    monkeypatch.setattr(library, "_candidates", lambda: ["libNoSuchSoapy.so"])
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    with pytest.raises(RunError, match=r"not installed.*apt install libsoapysdr0\.8"):
        open_live("soapy:driver=fake", SourceSettings())


def test_another_abi_is_refused(monkeypatch):
    monkeypatch.setattr(library, "_candidates", lambda: ["libSoapySDR.so"])
    monkeypatch.setattr(library, "_ABI", "0.9")
    with pytest.raises(RunError, match=r"is version 0\.8"):
        library.load.__wrapped__()


# Makes this Python's loader behave as a Mac's, with the folder ROOT for the root of its disk.
AS_ON_A_MAC = """
import ctypes, ctypes.util, sys
import numpy, sdr_cr.cli, zoneinfo  # these look at the real platform

def load(self, name, *more, real=ctypes.CDLL.__init__, **options):
    real(self, f"{ROOT}/{name}" if "SoapySDR" in str(name) else name, *more, **options)

ctypes.CDLL.__init__ = load
ctypes.util.find_library = lambda name: None
sys.platform = "darwin"
"""


def on_a_mac(folder, *arguments, status=0, **environment):
    (folder / "sitecustomize.py").write_text(f"ROOT = {str(folder)!r}\n{AS_ON_A_MAC}")
    search = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return cli(*arguments, status=status, env=os.environ | {"PYTHONPATH": search} | environment)


@pytest.mark.parametrize(
    ("prefix", "environment"),
    [("opt/homebrew", {}), ("usr/local", {}), ("my/brew", {"HOMEBREW_PREFIX": "/my/brew"})],
)
def test_homebrew_s_library_is_found(tmp_path, prefix, environment):
    library.load()
    mapped = Path("/proc/self/maps").read_text().split()
    (tmp_path / prefix / "lib").mkdir(parents=True)
    (tmp_path / prefix / "lib" / "libSoapySDR.0.8.dylib").symlink_to(
        next(word for word in mapped if "libSoapySDR.so" in word)
    )
    assert "Fake radio" in on_a_mac(tmp_path, "devices", "fake", **environment).stdout


def test_a_mac_is_told_of_homebrew_and_not_of_apt(tmp_path, monkeypatch):
    said = on_a_mac(tmp_path, "devices", status=1).stderr
    assert "not installed. With Homebrew: brew install soapysdr" in said
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        mends = [*map(advice.install_driver, ("rtlsdr", "plutosdr", "other"))]
        mends.append(advice.install_uhd_images())
    assert all("brew install" in mend and "apt" not in mend for mend in mends)


def test_a_library_that_is_there_but_does_not_load_is_named(tmp_path, monkeypatch):
    (broken := tmp_path / "libSoapySDR.0.8.dylib").write_text("for another processor")
    monkeypatch.setattr(library, "_candidates", lambda: [str(broken)])
    with pytest.raises(RunError, match=r"does not load.*libSoapySDR\.0\.8\.dylib"):
        library.load.__wrapped__()
