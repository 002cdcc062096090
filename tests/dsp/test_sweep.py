"""The vector kernel and the plain one, against each other and against NumPy in float64."""

import os
import subprocess
import sys
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.simd.sweeper import Sweeper
from tests.support import gaussian


@pytest.fixture(autouse=True)
def no_silent_fallback():
    """Otherwise broken vector loops would pass every test here, as the plain ones."""
    yield
    assert not Sweeper.vectors_failed


def plain_kernel(used=True):
    return patch.object(Sweeper, "vectors_failed", True) if used else nullcontext()


def stored_and_exact(rng, count, channels, kind):
    if kind == "complex64":
        samples = (0.1 * gaussian(rng, count, channels)).astype(kind)
        return samples, samples.astype(complex)
    limits = np.iinfo(kind)
    samples = rng.integers(limits.min, limits.max, (count, channels, 2), kind, endpoint=True)
    half = (int(limits.max) - int(limits.min) + 1) / 2
    return samples, (samples.astype(float) - (limits.min + half)) @ [1, 1j] / half


def swept(chunks, channels, dc, weights=None):
    output = []
    moments = Moments(channels, None if weights is None else lambda y: output.append(y.copy()))
    moments.start(dc, 0.0 if weights is None else weights)
    for index, chunk in enumerate(chunks):
        moments.add(chunk, last=index == len(chunks) - 1)
    return moments.sums, np.concatenate(output) if output else None


@pytest.mark.parametrize(
    ("channels", "kind"),
    [(m, "complex64") for m in (1, 2, 3, 4, 7, 8, 16)]
    + [(4, "int16"), (1, "uint8"), (5, "int8"), (8, "uint8")],
)
def test_against_float64(channels, kind):
    rng = np.random.default_rng(channels)
    samples, exact = stored_and_exact(rng, 10_007, channels, kind)
    dc, weights = (gaussian(rng, channels).astype(np.complex64) / 4 for _ in range(2))
    centred = exact - dc
    scatter = centred.T @ centred.conj()
    sums, _ = swept([samples], channels, dc)
    np.testing.assert_allclose(sums[:-1], scatter, atol=1e-5 * np.abs(scatter).max())
    np.testing.assert_allclose(sums[-1], centred.sum(axis=0), rtol=1e-5, atol=1e-3)
    sums, output = swept([samples], channels, dc, weights)
    np.testing.assert_allclose(sums[:-1], scatter, atol=1e-5 * np.abs(scatter).max())
    np.testing.assert_allclose(output, exact @ weights.conj(), atol=2e-6)


AS_GENERIC = """
import os; os.environ["NUMBA_CPU_NAME"] = "generic"
from sdr_cr.dsp.simd import lanes; assert (lanes.WIDTH, lanes.GROUP) == (8, 2)
"""
AS_AVX512 = """
import os; os.environ.pop("NUMBA_CPU_NAME", None)
import numba
from unittest.mock import patch
with patch("llvmlite.binding.get_host_cpu_features", return_value={"avx512f": True}):
    from sdr_cr.dsp.simd import lanes; assert (lanes.WIDTH, lanes.GROUP) == (16, 4)
"""


@pytest.mark.slow
@pytest.mark.parametrize("processor", [AS_GENERIC, AS_AVX512], ids=["narrow", "wide"])
def test_the_vectors_of_other_processors(tmp_path, processor):
    """LLVM runs vectors of either width anywhere."""
    script = processor + (
        "from tests.dsp.test_sweep import test_against_float64 as test\n"
        "test(6, 'complex64'); test(4, 'int16'); test(5, 'int16'); test(7, 'uint8')\n"
        "from sdr_cr.dsp.simd.sweeper import Sweeper; assert not Sweeper.vectors_failed"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr


def test_long_windows_stay_accurate():
    samples = (gaussian(np.random.default_rng(0), 1 << 20, 1) + 30).astype(np.complex64)
    sums, _ = swept([samples] * 30, 1, np.array([30]))
    assert sums[0, 0].real == pytest.approx(
        30 * np.sum(np.abs(samples.astype(complex) - 30) ** 2), rel=1e-6
    )


@given(st.lists(st.integers(0, 20_000), max_size=6), st.booleans())
def test_neither_chunks_nor_the_stored_type_change_a_bit(cuts, converted):
    rng = np.random.default_rng(0)
    samples, exact = stored_and_exact(rng, 20_000, 4, "int16")
    dc, weights = gaussian(rng, 4) / 9, gaussian(rng, 4)
    chunks = np.split(samples, sorted(cuts))
    if converted:
        chunks[::2] = np.split(exact.astype(np.complex64), sorted(cuts))[::2]
    for whole, pieced in zip(
        swept([samples], 4, dc, weights), swept(chunks, 4, dc, weights), strict=True
    ):
        assert np.array_equal(whole, pieced)


@pytest.mark.parametrize("plain", [False, True], ids=["vectors", "plain"])
def test_clipping_is_counted_and_large_floats_are_not(plain):
    def clipped(samples):
        moments = Moments(1, watch_rails=True)
        with plain_kernel(plain):
            moments.add(samples, last=True)
        return moments.clipped

    noise = gaussian(np.random.default_rng(0), 4096, 1).astype(np.complex64)
    railed = np.clip(noise.view(np.float32) * 20_000, -32768, 32767).astype(np.int16)
    assert clipped(railed.reshape(-1, 1, 2)) == np.sum((railed == 32767) | (railed == -32768)) > 100
    assert clipped(noise * 1000) == 0
    assert clipped(noise / np.abs(noise.view(np.float32)).max()) == 0


def tiled(chunks, channels, dc, weights, tile_samples):
    """Return the section's sums, the tiles' sums and the output, and check the order of calls."""
    tiles, output, counts = [], [], []

    def on_tiles(sums, samples):
        assert len(tiles) == len(output)
        assert (sums.dtype, len(sums)) == (np.complex128, -(-samples // tile_samples))
        tiles.append(sums.copy())
        counts.append(samples)

    def on_output(samples):
        output.append(samples.copy())
        assert (len(output), len(samples)) == (len(tiles), counts[-1])

    moments = Moments(channels, on_output, tile_samples=tile_samples, on_tiles=on_tiles)
    moments.start(dc, weights)
    for index, chunk in enumerate(chunks):
        moments.add(chunk, last=index == len(chunks) - 1)
    assert all(count % tile_samples == 0 for count in counts[:-1])
    return moments.sums, np.concatenate(tiles), np.concatenate(output)


@pytest.mark.parametrize(
    ("channels", "kind", "tile_samples"),
    [(1, "complex64", 16), (4, "int16", 96), (4, "complex64", 4096), (5, "int8", 600),
     (1, "uint8", 2504), (16, "complex64", 24)],
)  # fmt: skip
def test_both_kernels_and_their_tiles_against_float64(channels, kind, tile_samples):
    rng = np.random.default_rng(channels)
    samples, exact = stored_and_exact(rng, 30_011, channels, kind)
    dc, weights = (gaussian(rng, channels).astype(np.complex64) / 4 for _ in range(2))
    parts = np.split(exact - dc, range(tile_samples, len(exact), tile_samples))
    tiles = np.array([part.T @ part.conj() for part in parts])
    vectors = tiled([samples], channels, dc, weights, tile_samples)
    with plain_kernel():
        plain = tiled([samples], channels, dc, weights, tile_samples)
        mean_row = swept([samples], channels, dc)[0][-1]
    np.testing.assert_allclose(plain[0][:-1], tiles.sum(axis=0), rtol=1e-11)
    np.testing.assert_allclose(plain[1], tiles, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(plain[2], exact @ weights.conj(), rtol=1e-7)
    np.testing.assert_allclose(mean_row, (exact - dc).sum(axis=0), rtol=1e-11)
    for found, reference in zip(vectors, plain, strict=True):
        np.testing.assert_allclose(found, reference, rtol=0, atol=5e-6 * np.abs(reference).max())
    assert np.array_equal(vectors[1], vectors[1].conj().swapaxes(1, 2))


@given(st.lists(st.integers(0, 5003), max_size=6), st.integers(2, 512), st.booleans())
def test_chunks_change_no_bit_of_any_tile(cuts, eighths, plain):
    rng = np.random.default_rng(0)
    samples, exact = stored_and_exact(rng, 5003, 4, "int16")
    terms = gaussian(rng, 4) / 9, gaussian(rng, 4), 8 * eighths
    chunks = np.split(samples, sorted(cuts))
    chunks[::2] = np.split(exact.astype(np.complex64), sorted(cuts))[::2]
    with plain_kernel(plain):
        for pair in zip(tiled([samples], 4, *terms), tiled(chunks, 4, *terms), strict=True):
            assert np.array_equal(*pair)


@pytest.mark.parametrize("tile_samples", [0, 8, 100, 4104])
def test_a_tile_that_is_not_whole_vectors_is_refused(tile_samples):
    with pytest.raises(ValueError, match=f"multiple of 8 from 16 to 4096, not {tile_samples}"):
        Moments(1, tile_samples=tile_samples)


BROKEN_AT_IMPORT = """
import sys; sys.modules["sdr_cr.dsp.simd.lanes"] = None
"""
REFUSED_BY_LLVM = """
from sdr_cr.dsp.simd import lanes
lanes._FUSE = ("no_such_flag",)
"""


@pytest.mark.slow
@pytest.mark.parametrize("fault", [BROKEN_AT_IMPORT, REFUSED_BY_LLVM], ids=["import", "llvm"])
def test_the_plain_kernel_takes_over_and_says_so_once(tmp_path, fault):
    script = fault + (
        "from tests.dsp.test_sweep import test_against_float64 as test\ntest(2, 'complex64')"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert "so the plain kernel is used" in done.stderr


@given(st.integers(1, 300), st.integers(0, 4), st.sampled_from([-128, 127]), st.booleans())
def test_two_clipped_values_are_found_wherever_they_are(count, channel, rail, beamforms):
    samples = np.ones((count, 5, 2), np.int8)
    moments = Moments(5, (lambda _: None) if beamforms else None, watch_rails=True)
    moments.start(np.full(5, 0.1))
    moments.add(samples, last=True)
    assert moments.clipped == 0
    samples[-1, channel] = rail
    moments.add(samples, last=True)
    assert moments.clipped == 2


@pytest.mark.parametrize("plain", [False, True], ids=["vectors", "plain"])
def test_the_peak_is_the_largest_value_of_its_own_section(plain):
    moments = Moments(4)
    for seed, divisor in enumerate((2, 50)):
        samples = stored_and_exact(np.random.default_rng(seed), 5003, 4, "int16")[0] // divisor
        moments.start(np.full(4, 0.25))
        with plain_kernel(plain):
            moments.add(samples, last=False)
            moments.add(samples[:3] // 4, last=True)
        assert moments.peak == np.abs(samples).max() / 32768
