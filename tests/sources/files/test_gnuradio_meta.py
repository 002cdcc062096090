"""Files that the real GNU Radio's File Meta Sink wrote."""

import gzip
import json
import logging
import subprocess

import pytest

from sdr_cr.errors import InputError
from tests.hardware.system_gnuradio import gnuradio_command
from tests.sources.files.makers import RATE, assert_holds, encode, events, opened, signal, write

SCRIPT = """
import json, os, sys
import numpy as np, pmt
from gnuradio import blocks, gr

def tag(offset, key, value):
    if key == "rx_time":
        value = pmt.make_tuple(pmt.from_uint64(value[0]), pmt.from_double(value[1]))
    else:
        value = pmt.to_pmt(value)
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))

sinks = []
for name, case in json.loads(sys.argv[1]).items():
    data = np.fromfile(case["input"], np.uint8).tolist()
    source = blocks.vector_source_b(data, False, case["size"], [tag(*x) for x in case["tags"]])
    sink = blocks.file_meta_sink(
        case["size"], name, 1e6, case["relative"], getattr(blocks, "GR_FILE_" + case["type"]),
        case["cplx"], case["segment"], pmt.make_dict(), case["detached"],
    )
    sink.set_unbuffered(True)
    top = gr.top_block()
    top.connect(source, sink)
    top.run()
    sinks.append((top, sink))
    if not case["killed"]:
        sink.close()
os._exit(0)
"""
X = signal(300)
START = 1_700_000_000
RADIO = [
    (0, "rx_time", (START, 0.5)),
    (0, "rx_rate", RATE),
    (0, "rx_freq", 915e6),
    (30, "burst", True),  # the sink starts a segment, and repeats the time
    (150, "rx_time", (START, 0.5 + 150e-6)),
    (170, "rx_time", (START, 0.5 + 1170e-6)),
    (170, "rx_freq", 915e6 + 0.01),
    (234, "rx_time", (START + 2, 0.5 + 1234e-6)),  # just as a segment fills
    (250, "rx_freq", 868e6),
    (280, "rx_time", (5, 0.0)),
]
TYPES = {
    "cf32": {},
    "cf64": {"type": "DOUBLE", "size": 16},
    "ci16": {"type": "SHORT", "size": 4},
    "ci16_vector": {"type": "SHORT", "size": 4, "cplx": False},
    "ci16_in_turn": {"type": "SHORT", "size": 2},
    "ci8": {"type": "BYTE", "size": 2},
    "ci32": {"type": "INT", "size": 8},
    "cf32_3_channels": {"size": 24},
    "cf32_even_segments": {"segment": 100},
    "cf32_killed": {"killed": True},
    "cf32_killed_early": {"killed": True, "segment": 10**6},
}
CASES = TYPES | {
    "cf32_radio": {"tags": RADIO},
    "cf32_real": {"size": 4, "cplx": False},
    "cf32_new_rate": {"tags": [(100, "rx_rate", 2e6)]},
    "cf32_decimated": {"relative": 0.25, "tags": [(0, "rx_rate", 4e6)]},
    "cf32_decimated_untagged": {"relative": 0.25},
}
PLAIN = {"size": 8, "type": "FLOAT", "cplx": True, "segment": 64, "relative": 1, "tags": []}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, cases = tmp_path_factory.mktemp("meta"), {}
    for name, case in CASES.items():
        write(folder / name, encode(X, name.partition("_")[0]))
        for way in ("attached", "detached"):
            common = {"input": name, "detached": way == "detached", "killed": False}
            cases[f"{way}{name}.dat"] = PLAIN | common | case
    subprocess.run(gnuradio_command(SCRIPT, json.dumps(cases)), cwd=folder, check=True)
    return folder


@pytest.fixture(params=["attached", "detached"])
def sunk(request, folder):
    return lambda name, **settings: opened(folder / f"{request.param}{name}.dat", **settings)


@pytest.mark.parametrize("name", TYPES)
def test_every_type_is_read_without_its_headers(sunk, caplog, name):
    capture = sunk(name)
    assert capture.info.rate_hz == RATE
    assert ("was not closed" in caplog.text) == ("killed" in name) == bool(caplog.text)
    assert_holds(capture, X.reshape(-1, 3) if "channels" in name else X)
    assert events(sunk(name)) == {}


def test_a_radios_tags_give_the_time_the_losses_and_the_retunes(sunk, caplog):
    caplog.set_level(logging.INFO)
    assert_holds(capture := sunk("cf32_radio"), X)
    assert capture.info.frequency_hz == 915e6
    assert "2023-11-14 22:13:20.500000 UTC" in caplog.text
    assert events(sunk("cf32_radio")) == {
        170: (1000, False, False, False),
        234: (2_000_000, False, False, False),
        250: (0, False, True, False),
        280: (0, True, False, False),
    }


def test_rates_that_change(sunk, caplog):
    assert_holds(sunk("cf32_new_rate"), X[:100])
    assert "changes its rate" in caplog.text
    assert (sunk("cf32_decimated").info.rate_hz, events(sunk("cf32_decimated"))) == (RATE, {})
    sunk("cf32_decimated_untagged")
    assert "--rate 250000." in caplog.text
    untagged = sunk("cf32_decimated_untagged", rate_hz=RATE / 4, strict=True)
    assert (untagged.info.rate_hz, events(untagged)) == (RATE / 4, {})


def test_the_header_beats_a_format_and_real_floats_need_one(sunk, caplog):
    assert_holds(sunk("ci16", format="cf32", strict=True), X)
    assert "holds ci16" in caplog.text
    with pytest.raises(InputError, match=r"real-valued.*--format cf32"):
        sunk("cf32_real")
    assert_holds(sunk("cf32_real", format="cf32"), X)


def test_by_the_headers_name_compressed_or_cut_short(folder, tmp_path, caplog):
    capture = opened(folder / "detachedcf32.dat.hdr")
    assert {x.rpartition("/")[2] for x in capture.paths} == {
        f"detachedcf32.dat{x}" for x in ("", ".hdr")
    }
    assert_holds(capture, X)
    data = (folder / "attachedcf32.dat").read_bytes()
    assert_holds(opened(write(tmp_path / "a.dat.gz", gzip.compress(data))), X)
    assert_holds(opened(write(tmp_path / "a.dat", data[:-80])), X[:-10])
    assert "80 bytes are missing" in caplog.text
    assert_holds(opened(write(tmp_path / "a.dat", data[: -44 * 8 - 20])), X[:256])
    with pytest.raises(InputError, match="only headers"):
        opened(write(tmp_path / "b.hdr", (folder / "detachedcf32.dat.hdr").read_bytes()))
