"""A slice of the sweep of random models. benchmarks/sweep runs thousands."""

from itertools import count, islice

import pytest

from benchmarks.sweep.cases import FAMILIES, draw_case
from benchmarks.sweep.judge import FAULTS, judge

SIZES = {family.__name__: min(10, 4 * weight) for family, weight in FAMILIES.items()}
# A model with jumps may refine until its effort is spent, which takes seconds.
SIZES["jumps"] = 3


@pytest.mark.parametrize("family", SIZES)
def test_random_models_have_no_silent_miss(family):
    numbers = (number for number in count() if draw_case(1, number)[0] == family)
    verdicts = [judge(1, number) for number in islice(numbers, SIZES[family])]
    assert [verdict for verdict in verdicts if verdict.outcome in FAULTS] == []
