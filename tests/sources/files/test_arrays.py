import struct

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from sdr_cr.errors import InputError
from tests.sources.files.makers import RATE, assert_holds, drain, encode, opened, signal, write
from tests.support import shared

X = signal(channels=3)


def saved(folder, array, suffix=".npy", **options):
    path = folder / f"x{suffix}"
    if suffix == ".npy":
        np.save(path, array)
    else:
        savemat(path, array if isinstance(array, dict) else {"iq": array, "fs": 1.0}, **options)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".mat"])
@pytest.mark.parametrize("dtype", ["<c8", ">c8", "<c16"])
@pytest.mark.parametrize("order", "CF")
def test_either_axis_order(tmp_path, suffix, dtype, order):
    for array, x in ((X, X), (X.T, X), (X.T[:, None], X), (X[:, 0], X[:, :1])):
        path = saved(tmp_path, array.astype(dtype, order), suffix, do_compression=order == "C")
        assert_holds(opened(path, rate_hz=RATE), x)


@pytest.mark.parametrize("suffix", [".npy", ".mat"])
@pytest.mark.parametrize(
    ("array", "message"),
    [
        (X.real, "real-valued"),
        (X[:8], "either axis.*--channels"),
        (np.ones((20, 20), complex), "at most 16"),
        (np.ones((2, 3, 40), complex), "2 x 3 x 40"),
        (np.array([{}, 1], object), "pickled|no complex array"),
        (X, "--rate"),
    ],
)
def test_refusals(tmp_path, suffix, array, message):
    with pytest.raises(InputError, match=message):
        opened(saved(tmp_path, array, suffix))


def test_channels_settle_an_ambiguous_shape(tmp_path):
    assert_holds(opened(saved(tmp_path, X[:8].T), channels=3, rate_hz=RATE), X[:8])


def test_npy_pairs_need_the_format(tmp_path):
    path = saved(tmp_path, np.frombuffer(encode(X, "ci16"), "<i2").reshape(-1, 3, 2))
    with pytest.raises(InputError, match="--format ci16"):
        opened(path, rate_hz=RATE)
    assert_holds(opened(path, format="ci16", rate_hz=RATE), X)


@pytest.mark.parametrize(("array", "held"), [(X, 296), (X.T.copy(), 290)])
def test_a_cut_npy_gives_what_it_holds(tmp_path, caplog, array, held):
    path = saved(tmp_path, array)
    assert_holds(opened(write(path, path.read_bytes()[:-80]), rate_hz=RATE), X[:held])
    assert f"{held} of its 300" in caplog.text


def test_choosing_a_matlab_variable(tmp_path):
    path = saved(tmp_path, {"tx": X[::-1], "note": "text", "rx": X}, ".mat")
    with pytest.raises(InputError, match=r"several complex arrays \(tx, rx\)"):
        opened(path, rate_hz=RATE)
    with pytest.raises(InputError, match="called h"):
        opened(f"{path}:h", rate_hz=RATE)
    assert_holds(opened(f"{path}:rx", rate_hz=RATE), X)


def integer_mat(x, datatype, mat_class, element_type, rows=None):
    """A complex integer column, which SciPy cannot write."""
    values = np.frombuffer(encode(x, datatype), f"V{int(datatype[2:]) // 8}")
    body = struct.pack("<8I", 6, 8, 0x800 | mat_class, 0, 5, 8, rows or len(x), 1)
    body += struct.pack("<HH4s", 1, 1, b"x")
    for part in (values[0::2].tobytes(), values[1::2].tobytes()):
        body += struct.pack("<II", element_type, len(part)) + part
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 14, len(body)) + body


@pytest.mark.parametrize("layout", [("ci16", 10, 3), ("cu8", 9, 2), ("ci32", 12, 5)])
def test_matlab_integers_are_scaled(tmp_path, layout):
    x = signal(64)
    assert_holds(opened(write(tmp_path / "x.mat", integer_mat(x, *layout)), rate_hz=RATE), x)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(600, b"\0"), "damaged"),
        (integer_mat(signal(64), "ci16", 10, 3, rows=1 << 30), "over the limit"),
        (integer_mat(signal(64), "ci16", 10, 200), "damaged"),
        (integer_mat(signal(64), "ci16", 10, 3)[:-9], "cut-short"),
    ],
    ids=["v7.3", "huge", "bad tag", "cut"],
)
def test_matlab_refusals(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.mat", data), rate_hz=RATE)


@pytest.mark.parametrize(
    "stem", ["mimo_60_145_try_2", "mimo_60_145_try_5", "simo_103_180_145", "simo_189_24_145"]
)
def test_shared_matlab_files(stem):
    path = shared(f"captures/renew/{stem}.mat")
    array = loadmat(path)["rx_vec_iris"].astype(np.complex64)
    assert np.array_equal(drain(opened(path, rate_hz=5e6)), array.T if "mimo" in stem else array)
