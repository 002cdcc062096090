"""PMT bytes, against the real GNU Radio."""

import contextlib
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.errors import InputError
from sdr_cr.wire.pmt import parse, serialize
from tests.hardware.system_gnuradio import gnuradio_command

# how GNU Radio makes a value -> the same in Python
BOTH_WAYS = {
    "PMT_T": True,
    "PMT_F": False,
    "PMT_NIL": None,
    "from_long(-2)": -2,
    "from_long(2**40)": 2**40,
    "from_uint64(2**63)": 2**63,
    "from_double(20.5)": 20.5,
    "from_complex(1 - 2j)": 1 - 2j,
    "intern('gain')": "gain",
    "to_pmt({'gain': 20.0, 'chan': 0})": {"gain": 20.0, "chan": 0},
    "to_pmt({'gain': {'name': 'PGA'}})": {"gain": {"name": "PGA"}},
    "make_tuple(PMT_T, from_long(1))": (True, 1),
    "make_vector(2, from_double(0.5))": [0.5, 0.5],
    "init_c64vector(2, [1 + 2j, -3j + 0])": np.array([1 + 2j, -3j + 0]),
    "init_f64vector(2, [1.5, 2])": np.array([1.5, 2]),
}
READ_ONLY = {
    "make_tuple(from_uint64(7), from_double(0.25))": (7, 0.25),
    "cons(intern('a'), from_long(1))": ("a", 1),
    "cons(to_pmt({'a': 1}), init_u8vector(2, [1, 2]))": None,  # a PDU: only its length counts
    "init_s16vector(2, [-1, 2])": np.array([-1, 2]),
    "init_f32vector(1, [0.5])": np.array([0.5]),
    "to_pmt({str(n): n for n in range(100)})": {str(n): n for n in range(100)},
}
SCRIPT = """
import sys, pmt
for line in sys.stdin:
    recipe, _, ours = line.strip().partition("|")
    value = eval(recipe, vars(pmt))
    theirs = pmt.serialize_str(value)
    read = pmt.deserialize_str(bytes.fromhex(ours)) if ours else value
    same = pmt.serialize_str(read) == theirs and pmt.is_dict(read) == pmt.is_dict(value)
    print(theirs.hex(), same)
"""


def test_gnuradio_and_sdr_cr_read_each_other():
    lines = [f"{recipe}|{serialize(value).hex()}" for recipe, value in BOTH_WAYS.items()]
    answers = subprocess.check_output(
        gnuradio_command(SCRIPT), input="\n".join([*lines, *READ_ONLY]), text=True
    ).splitlines()
    for (recipe, value), answer in zip((BOTH_WAYS | READ_ONLY).items(), answers, strict=True):
        theirs, understood = bytes.fromhex(answer.split()[0]), answer.split()[1]
        parsed, end = parse(b"xx" + theirs + b"more", 2)
        assert (understood, end) == ("True", 2 + len(theirs)), recipe
        if recipe in BOTH_WAYS:
            assert serialize(value) == theirs, recipe
        if recipe in BOTH_WAYS or value is not None:
            np.testing.assert_equal(parsed, value)


def test_weights_go_as_doubles_whatever_their_type():
    weights = np.array([1 + 2j, 0.5j], np.complex64)
    assert serialize(weights) == serialize(weights.astype(complex))
    assert serialize(weights)[:2] == b"\x0a\x0b"
    assert serialize(np.float32(2)) == serialize(2.0)


def test_a_dict_from_an_old_gnuradio_is_read():
    assert parse(b"\x07" + serialize({"gain": 1.0})[1:])[0] == {"gain": 1.0}


@pytest.mark.parametrize("value", [2**64, "x" * 1025, b"bytes", np.array(["a"])])
def test_what_gnuradio_could_not_read_is_refused(value):
    with pytest.raises(InputError, match="no PMT form"):
        serialize(value)


VALUES = st.recursive(
    st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text("aé"),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text("ab"), inner, min_size=1, max_size=3)
    ),
    max_leaves=8,
)


@given(VALUES, st.integers(0, 1000))
def test_values_come_back_and_a_cut_is_noticed(value, cut):
    data = serialize(value)
    assert parse(data) == (value, len(data))
    with pytest.raises(InputError):
        parse(data[: cut % len(data)])


@given(st.lists(st.sampled_from([*range(15), 0, 0, 0, 255]), max_size=40).map(bytes))
def test_garbage_raises_nothing_but_an_input_error(data):
    with contextlib.suppress(InputError):
        assert 0 < parse(data)[1] <= len(data)


@pytest.mark.parametrize(
    "data", [b"\x07" * 5000, b"\x0c\xff\xff\xff\xff" + bytes(70_000), b"\x0a\x0b\xff\xff\xff\xff\0"]
)
def test_absurd_sizes_are_refused(data):
    with pytest.raises(InputError, match="malformed"):
        parse(data)
