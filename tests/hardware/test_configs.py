"""The files in hw_configs/."""

import pytest

from sdr_cr.config import load_settings
from sdr_cr.frame import FrameLayout
from sdr_cr.soapy.library import parse_args
from sdr_cr.transmitter import TransmitController
from tests.support import ROOT

# file -> the start of its source, and its channels
EXPECTED = {
    "paper": ("sim:", 4),
    "simulator": ("sim:", 4),
    "usrp_b210": ("soapy:driver=uhd", 2),
    "usrp_x310_twinrx": ("soapy:driver=uhd", 4),
    "usrp_n310": ("soapy:driver=uhd", 4),
    "limesdr": ("soapy:driver=lime", 2),
    "bladerf2": ("soapy:driver=bladerf", 2),
    "pluto": ("soapy:driver=plutosdr", 1),
    "rtl_sdr": ("soapy:driver=rtlsdr", 1),
    "krakensdr": ("kraken:", None),
    "gnuradio": ("zmq:", 2),
}


@pytest.mark.parametrize("path", sorted((ROOT / "hw_configs").glob("*.toml")), ids=lambda p: p.stem)
def test_each_file_loads_and_fits_together(path):
    settings = load_settings(path)
    source, (start, channels) = settings.source, EXPECTED[path.stem]
    assert source.uri.startswith(start)
    assert source.channels == channels
    assert FrameLayout.of(settings).usable_samples > 0
    for each in (source.gain_db, source.antenna):
        assert not isinstance(each, list) or len(each) == channels
    if start.startswith("soapy:"):
        assert parse_args(source.uri.removeprefix("soapy:"), "source.uri")["driver"]
        parse_args(source.stream_args, "source.stream_args")
        assert "Not tried on a real radio" in path.read_text()
    TransmitController(settings)
    assert settings.transmitter.uri is None  # no shipped file can put a radio on the air


def test_no_file_is_missing():
    assert {path.stem for path in (ROOT / "hw_configs").glob("*.toml")} == set(EXPECTED)
