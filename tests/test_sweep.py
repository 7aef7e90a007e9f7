"""A slice of the sweep of random models. benchmarks/sweep runs thousands."""

import pytest

from benchmarks.sweep.cases import FAMILIES, draw_case
from benchmarks.sweep.judge import FAULTS, judge


@pytest.mark.parametrize("family", [f.__name__ for f in FAMILIES if f.__name__ != "jumps"])
def test_random_models_have_no_silent_miss(family):
    numbers = [number for number in range(400) if draw_case(1, number)[0] == family][:10]
    assert numbers
    assert [v for v in (judge(1, number) for number in numbers) if v.outcome in FAULTS] == []
