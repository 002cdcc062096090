import codecs

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr import InputError, design, load_settings
from sdr_cr.cli.options import build_settings
from sdr_cr.config import parse_assignments
from sdr_cr.config.loading import as_overrides, key_types
from sdr_cr.config.units import parse_quantity
from sdr_cr.frame import FrameLayout, builtin_pilot
from sdr_cr.receiver.scenario import scenario_of
from tests.support import PAPER, ROOT, shared

TEXT = """# \u00b5
[source]
rate_hz = "2.4 MHz"
[frame]
duration_s = "100ms"
[design]
mode = "UnderLay"
"""
EXPECTED = {"source.rate_hz": 2.4e6, "frame.duration_s": 0.1, "design.mode": "underlay"}


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (path := tmp_path / "a.toml").write_bytes(data)
    assert load_settings(path) == load_settings(None, EXPECTED)


def test_the_papers_file_is_the_papers_scenario():
    from_file = scenario_of(load_settings(shared("reference/paper.toml")))
    assert design(load_settings(ROOT / "hw_configs/paper.toml")) == design(
        load_settings(shared("reference/paper.toml"))
    )
    stated = scenario_of(load_settings(None, PAPER))
    assert from_file.sensing == stated.sensing
    assert np.array_equal(from_file.link.channel.r_sp, stated.link.channel.r_sp)
    assert from_file.layout.usable_samples == 600_000


def test_later_layers_win(tmp_path):
    (path := tmp_path / "a.toml").write_text(
        "[source]\nchannels = 2\nrate_hz = 1e6\n[sensing]\ndetection = 0.9\ncalibration = 'c.json'"
    )
    assignments = ["source.channels=3", "source.rate_hz=2e6", "sensing.false_alarm=1%"]
    settings = build_settings(path, assignments, {"source.rate_hz": "3MHz"})
    assert (settings.source.channels, settings.source.rate_hz) == (3, 3e6)
    assert (settings.sensing.false_alarm, settings.sensing.detection) == (0.01, None)
    assert settings.sensing.calibration == str(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("assignment", "said"),
    [
        ("primary.outage=0.1", "Did you mean primary.outage_target"),
        ("activity=0.1", "Did you mean primary.activity"),
        ("design.mode=hybird", "hybrid, interweave, underlay"),
        ("primary.activity=1.5", "<= 1"),
        ("primary.activity=nan", "not finite"),
        ("primary.activity=0,5", "with a point"),
        ("frame.duration_s=2GHz", "100ms"),
        ("source.channels=17", "<= 16"),
        ("frame.duration_s=3000", "outside the limits"),
        ("frame.guard_s=1", "cannot hold"),
        ("sensing.antennas=[4]", "Use 0 to 3"),
        ("sensing.antennas=[]", "one or more"),
        ("primary.r_pp=[[1,0.5],[0.4,1]]", "primary.r_pp is not Hermitian"),
        ("primary.r_sp=[[1,2],[2,1]]", "primary.r_sp is not positive semi-definite"),
        ("primary.r_pp=[[1,0],[0]]", "primary.r_pp has the wrong size"),
        ("secondary.r_ps=[[1]]", "secondary.r_ps has the wrong size"),
        ("primary.r_pp=" + "[" * 5000, "nests"),
        ("pilot.samples=3", "too short"),
        ("pilot.file=/nowhere.npy", "Cannot read"),
        ("nothing", "has no value"),
    ],
)
def test_bad_settings_are_named(assignment, said):
    with pytest.raises(InputError, match=said):
        scenario_of(load_settings(None, parse_assignments([assignment])))


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"[a\n", "line 1"),
        (b"version = 2", "Upgrade"),
        ("version =\u00a01".encode(), "no-break space"),
        (b"#" * (2 << 20), "limit"),
        (b"a=1\n#\xb5", "line 2"),
    ],
    ids=["syntax", "version", "pasted", "size", "code page"],
)
def test_bad_files_are_named(tmp_path, data, said):
    (path := tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=said):
        load_settings(path)


def test_a_pickled_pilot_is_refused(tmp_path):
    np.save(path := tmp_path / "p.npy", np.array([{}] * 16), allow_pickle=True)
    with pytest.raises(InputError, match="array of numbers"):
        FrameLayout.of(load_settings(None, {"pilot.file": path}))


def test_the_builtin_pilot_never_changes():
    pilot = builtin_pilot(256)
    signs = "".join("01"[int(x < 0)] for x in pilot.view(np.float32))
    assert f"{int(signs[:64], 2):016x}" == "f148ffb0ae134ad8"
    sidelobes = np.abs(np.correlate(pilot, pilot, "full"))
    assert np.sort(sidelobes)[-2] < 0.2 * sidelobes.max()


def test_complex_arrays_serve_as_matrices():
    matrix = np.array([[1, 0.5j], [-0.5j, 1]])
    settings = load_settings(None, {"primary.r_pp": matrix, "primary.snr_db": 0})
    assert np.array_equal(scenario_of(settings).link.channel.r_pp, matrix)
    assert load_settings(None, as_overrides(settings)) == settings


@given(st.integers(0, 10**6), st.sampled_from([("Hz", 1), ("kHz", 10**3), ("GHZ", 10**9)]))
def test_quantities(number, unit):
    assert parse_quantity(f"{number / 1000} {unit[0]}", "rate_hz") == number * unit[1] / 1000


@given(
    st.sampled_from(sorted(key_types())),
    st.text(max_size=30) | st.from_regex(r"[][{}0-9e.,'=x-]{1,20}", fullmatch=True),
)
def test_any_text_is_taken_or_refused(key, text):
    try:
        settings = load_settings(None, parse_assignments([f"{key}={text}"]))
    except InputError as error:
        said = str(error)
    else:
        said = " ".join(as_overrides(settings))
    assert key in said
