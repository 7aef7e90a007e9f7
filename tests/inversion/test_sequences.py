"""Bilinear and Poisson sequences."""

import numpy as np
import pytest

import gpuinv as gi
from gpuinv import sequences
from tests.timevarying.one_server.test_workload import assert_close

N, T = np.arange(30), np.array([0, 0.4, 3])
#: The sequences of exp(-2 t) at the scale 1.5, by expanding 1 / (s + 2) by hand.
BILINEAR = np.where(N == 0, 1 / 3.5, 3 / 3.5**2 * (-1 / 7) ** (N - 1.0))
POISSON = 1.5**N / 3.5 ** (N + 1)
kinds = pytest.mark.parametrize(("kind", "terms"), [("bilinear", BILINEAR), ("poisson", POISSON)])


@kinds
def test_from_a_transform(kind, terms):
    assert_close(getattr(sequences, kind)(lambda s, a: 1 / (s + a), N, scale=1.5, args=(2,)), terms)


@kinds
def test_from_samples_with_an_error_of_second_order(kind, terms):
    errors = []
    for step in (0.02, 0.01):
        samples = np.exp(-2 * np.arange(0, 20, step))
        found = getattr(sequences, f"{kind}_from_samples")(
            samples, 30, step=step, scale=1.5, full_output=True
        )
        errors.append(np.abs(found.value - terms).max())
        assert errors[-1] < found.error.max() < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@kinds
def test_back_to_the_function(kind, terms):
    back = getattr(sequences, f"from_{kind}")
    assert_close(back(terms, T, scale=1.5), np.exp(-2 * T), 1e-8)
    with pytest.warns(gi.AccuracyWarning, match="too short"):
        back(terms[:4], T, scale=1.5)


@pytest.mark.parametrize(
    ("step", "printed"),
    [
        (0.1, [0.9524376, 0.9819590, 0.9990154, 0.9999796]),
        (0.01, [0.9592853, 0.9834567, 0.9988902, 0.9999698]),
        (0.001, [0.9593425, 0.9834700, 0.9988891, 0.9999696]),
    ],
)
def test_table_1_of_section_3_5(step, printed):
    """Kanyangarara (1982): the M/M/1 waiting time at load 0.1, at t = 0.1, 0.2, 0.5 and 0.9."""
    n = np.round(np.array([0.1, 0.2, 0.5, 0.9]) / step)
    found = sequences.approximate_inverse(lambda s: 0.9 / (s - 1 + 10 / (s + 10)), n, step=step)
    assert_close(found, printed, 1e-7)
