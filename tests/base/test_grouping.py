"""Index arithmetic, against plain Python."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpuinv._base import grouping

lists = st.lists(st.integers(0, 4), min_size=1, max_size=12)


@given(lists)
def test_ranks_count_within_each_group(counts):
    expected = [(group, place) for group, count in enumerate(counts) for place in range(count)]
    assert list(zip(*grouping.ranks(np.array(counts)), strict=True)) == expected


@given(lists)
def test_rows_are_of_one_kind_exactly_when_they_are_equal(values):
    first, second = np.array(values) * -0.0, np.array(values) % 3
    examples, kinds = grouping.distinct_rows(first, second)
    assert len(examples) == len(set(second))
    assert second[examples][kinds].tolist() == second.tolist()
