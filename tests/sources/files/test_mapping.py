"""A sliding map, against the file's own bytes."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.sources.files.mapping import MappedFile

MIB = 1 << 20
SIZE = 21 * MIB + 5


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("mapping") / "bytes"
    data = np.frombuffer(np.random.default_rng(0).bytes(SIZE), np.uint8)
    data.tofile(path)
    return path, data


@given(
    start=st.integers(0, 3 * MIB),
    reads=st.lists(st.tuples(st.integers(0, 17), st.integers(1, 6 * MIB)), max_size=6),
)
def test_views_hold_the_files_bytes_after_the_window_has_moved_on(stored, start, reads):
    path, data = stored
    with closing(MappedFile(path, start)) as file:
        places = [(mib * MIB, min(count, file.size - mib * MIB)) for mib, count in reads]
        views = [file.view(*place) for place in places]
    for (offset, count), view in zip(places, views, strict=True):
        assert np.array_equal(view, data[start + offset :][:count])


def test_short_reads_keep_only_a_small_window_mapped(stored):
    with closing(MappedFile(stored[0])) as file:
        windows = {len(file.view(at, 48_000).base) for at in range(0, SIZE - 48_000, 48_000)}
    assert max(windows) == 4 * MIB
