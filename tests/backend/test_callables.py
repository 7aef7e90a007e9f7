"""The clock decides how far a user's transform is searched. Here it is a mock."""

import cmath
from types import SimpleNamespace

import numpy as np
import pytest

import gpuinv as gi
from gpuinv._backend import callables


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.perf_counter = clock.process_time = lambda: clock.now
    monkeypatch.setattr(callables, "time", clock)
    return clock


def test_a_dear_transform_is_spared_although_some_of_its_values_are_cheap(clock):
    calls = []

    def transform(s):
        root = cmath.sqrt(s + 1)
        calls.append(s)
        clock.now += 5e-4 if abs(s) < 4 else 5e-3
        return 1 / root

    assert gi.invert_laplace(transform, 1.0) == pytest.approx(np.exp(-1) / np.pi**0.5, abs=1e-10)
    assert min(map(abs, calls)) < 4
    assert len(calls) < 1500


def test_a_busy_spell_does_not_shorten_the_search_for_poles(clock):
    pauses, frequency = [0.5, 0.5, 0.5], 5000.0

    def transform(s):
        s = complex(s)
        clock.now += pauses.pop() if pauses else 1e-6
        return 1 / (s + 1) + frequency / (s * s + frequency**2)

    found = gi.invert_laplace(transform, 1.0, atol=1e-7)
    assert found == pytest.approx(np.exp(-1) + np.sin(frequency), abs=1e-7)
