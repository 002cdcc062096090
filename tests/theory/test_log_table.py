"""A table of logarithms, against a function that it can hold exactly."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sdr_cr.theory.log_table import LogTable

POINTS = np.array([0.01, 0.1, 1, 30, 100])


def exact(x):
    """Proportional to x, then to its square, then to its root, and then flat."""
    return 0.01 * x if x < 0.01 else x * x if x < 1 else min(x, 100) ** 0.5


@given(st.floats(-5, 4).map(lambda power: 10**power))
@example(0.0)
@example(0.01)
@example(100.0)
@example(float("inf"))
def test_one_number_and_an_array_both_give_the_function(x):
    table = LogTable(np.log(POINTS), np.log([*map(exact, POINTS)]))
    assert [table.at(x), *table([x])] == pytest.approx([exact(x)] * 2, rel=1e-12, abs=1e-290)
