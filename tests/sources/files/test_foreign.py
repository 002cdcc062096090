"""Files whose headers would pass for samples are refused by name."""

import struct

import numpy as np
import pytest

from sdr_cr.errors import InputError
from sdr_cr.sources.files.vita49 import is_vita49
from tests.sources.files.makers import RATE, opened, sigmf_pair, signal, write
from tests.sources.files.recorders import vita49

X = signal(20_000)
CONTEXT = struct.pack(">4I", 0x4000_0004, 7, 0, 0)
PACKETS = {
    "one stream": vita49(X),
    "no stream id": vita49(X, kind=0),
    "little-endian": vita49(X, order="<"),
    "jumbo": vita49(X, samples=2240),
    "eight streams": vita49(X, streams=8),
    "with context": [CONTEXT + packet for packet in vita49(X)],
    "some lost": [packet for k, packet in enumerate(vita49(X)) if k % 10 != 1],
}


@pytest.mark.parametrize("kind", PACKETS)
def test_vita_49_is_refused_under_any_name(tmp_path, kind):
    data = b"".join(PACKETS[kind])
    raw = write(tmp_path / "x.bin", data)
    for path in (raw, sigmf_pair(tmp_path / "y", X, "ci16_be", data=data)):
        with pytest.raises(InputError, match="is VITA 49 packets"):
            opened(path, format="ci16_be", rate_hz=RATE)


@pytest.mark.parametrize("stored", ["<i2", ">i2", "i1"])
def test_faint_noise_round_any_offset_is_no_header(stored):
    rng = np.random.default_rng(5)
    for _ in range(500):
        offset = rng.normal(0, 10 ** rng.uniform(0, 3), 2)
        values = rng.normal(offset, 10 ** rng.uniform(-1, 1), (8192, 2))
        assert not is_vita49(values.round().astype(int).astype(stored).tobytes())


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (b"VRLP\0\0\1\0", "VITA 49"),
        (struct.pack("<IHH", 0xA1B2C3D4, 2, 4), "pcap"),
        (struct.pack(">IHH", 0xA1B23C4D, 2, 4), "pcap"),
        (struct.pack("<III", 0x0A0D0D0A, 28, 0x1A2B3C4D), "pcap"),
        (b"{TYPE: SMU-WV,0}", r"\.wv"),
        (b"RSASIQHT:1024,1", "Tektronix"),
        (b"TDSm\x0e\0\0\0", "TDMS"),
        (b"FORM\0\0\1\0AIFF", "AIFF"),
        (struct.pack("<iddiiiiiB", -1, 1.7e9, 7.1, 1, 38, 2, 4, 2_000_000, 0), "Linrad"),
        (struct.pack("<iddiiiiiB", -1, 1.7e9, 7.1, 1, 36, 1, 2, 62_500, 0), "Linrad"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_headers(tmp_path, head, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.cf32", head + X.tobytes()), rate_hz=RATE)
