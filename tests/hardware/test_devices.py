"""`sdr-cr devices`, and finding the library."""

import json

import pytest

from sdr_cr.cli.devices import devices
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import RunError
from sdr_cr.soapy import drivers, library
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
