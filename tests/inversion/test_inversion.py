"""Inverting a user's own transform."""

import cmath
import math
import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats

import gpuinv as gi
from tests.pairs import ROUGH, SMOOTH
from tests.timevarying.one_server.test_workload import assert_close

PAIRS = SMOOTH | ROUGH
T = np.array([0.3, 1.7, 6.0])


def seeded_times(name):
    return np.exp(np.random.default_rng(list(name.encode())).uniform(-4, 3.4, 12))


def misses_silently(invert, expected, allowed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gi.AccuracyWarning)
        found = invert()
    return not caught and not np.all(np.abs(found - expected) <= allowed)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_pair_needs_no_warning(name):
    (transform, function), t = PAIRS[name], seeded_times(name)
    size = np.abs(function(np.append(t, t / 4))).max()
    assert_close(gi.invert_laplace(transform, t), function(t), 1e-10 * size)


@pytest.mark.parametrize("method", ["euler", "laguerre"])
@pytest.mark.parametrize("name", PAIRS)
def test_no_tolerance_is_missed_without_a_warning(name, method):
    (transform, function), t = PAIRS[name], seeded_times(name)
    for atol in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12) if method == "euler" else (1e-6,):

        def invert(atol=atol):
            return gi.invert_laplace(transform, t, atol=atol, method=method)

        assert not misses_silently(invert, function(t), atol + 1e-15 * np.abs(function(t))), atol


@pytest.mark.parametrize("name", ["double pole", "cosine", "busy period", "logarithm"])
def test_many_points_are_interpolated_to_the_tolerance(name):
    (transform, function), t = PAIRS[name], np.random.default_rng(1).uniform(0.01, 20, 30_000)
    assert_close(gi.invert_laplace(transform, t, atol=1e-10), function(t))


def test_zero_and_points_outside():
    found = gi.invert_laplace(lambda s: (2 * s + 1) / (s + 3) ** 2, [0, -1, np.nan, 0])
    assert_close(found, [2, 0, np.nan, 2])
    assert_array_equal(gi.invert_laplace(lambda s: 0 * s, T), 0)
    assert_array_equal(gi.invert_laplace(lambda s: 0, T), 0)
    assert gi.invert_laplace(lambda s: 1 / s, np.empty((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("transform", "function", "at_zero"),
    [
        (lambda s: (1.8 + s - np.sqrt((1.8 + s) ** 2 - 3.2)) / 1.6, SMOOTH["busy period"][1], 1),
        (lambda s: np.sqrt(s * s + 1) - s, lambda t: special.j1(t) / t, 0.5),
        (lambda s: np.log(1 + 3 / s), lambda t: -np.expm1(-3 * t) / t, 3),
    ],
)
def test_a_formula_that_cancels_for_large_s(transform, function, at_zero):
    assert_close(gi.invert_laplace(transform, T), function(T))
    assert_close(gi.invert_laplace(transform, 0, atol=1e-8), at_zero, 1e-8)


def test_the_value_at_zero_is_the_last_limit_or_warns():
    assert_close(gi.invert_laplace(lambda s: 1 / (s + 1) + 1 / (s + 1e13), 0), 2)
    assert_close(gi.invert_laplace(lambda s: np.exp(-s) / s, 0), 0)
    with pytest.warns(gi.AccuracyWarning, match="t = 0"):
        gi.invert_laplace(lambda s: s**-0.5, 0)


def test_vector_matrix_and_complex_values():
    rates, matrix = np.array([1.0, 2, 5]), np.array([[-2.0, 1], [0.5, -1]])
    vectors = gi.invert_laplace(lambda s: 1 / np.add.outer(s, rates), T)
    assert_close(vectors, np.exp(-np.outer(T, rates)))
    matrices = gi.invert_laplace(lambda s: np.linalg.inv(s * np.eye(2) - matrix), T)
    assert_close(matrices, [linalg.expm(matrix * t) for t in T])
    assert_close(gi.invert_laplace(lambda s: 1 / (s + 0.3 - 4j), T), np.exp((4j - 0.3) * T))


@pytest.mark.parametrize(
    "transform",
    [
        lambda s, a: 1 / cmath.sqrt(s + a),
        lambda s, a: 1 / mpmath.sqrt(s + a),
        lambda s, a: (s + a) ** -0.5 if abs(s) > 0 else 0,
        lambda s, a: np.sum([0.5 * (s + a) ** -0.5] * 2),
        lambda s, a: np.power(s.astype(complex).__iadd__(a), -0.5),
    ],
    ids=["cmath", "mpmath", "branching", "summing", "arrays only"],
)
def test_awkward_callables_with_extra_arguments(transform):
    assert_close(gi.invert_laplace(transform, T, args=(2,)), np.exp(-2 * T) / np.sqrt(np.pi * T))


@pytest.mark.parametrize(("size", "unit"), [(3e-9, 1), (7e12, 1), (1, 1e-7), (1e-5, 1e6)])
def test_the_default_tolerance_follows_the_units(size, unit):
    found = gi.invert_laplace(lambda s: size / (s + 1 / unit), unit * T)
    assert_close(found / size, np.exp(-T))


@pytest.mark.parametrize(("frequency", "t"), [(1, 700.0), (230, 9.3), (3, 2500.0)])
def test_a_small_fast_wave_on_a_smooth_function_is_found(frequency, t):
    found = gi.invert_laplace(lambda s: 1 / s + 1e-5 * frequency / (s * s + frequency**2), t)
    assert_close(found, 1 + 1e-5 * np.sin(frequency * t))


def test_an_oscillation_out_of_reach_warns():
    with pytest.warns(gi.AccuracyWarning, match="oscillation"):
        gi.invert_laplace(lambda s: 1 / s + 1e6 / (s * s + 1e12), 3.0)


def test_near_a_jump_is_right_and_on_it_warns():
    t = np.array([1, 2.9, 3.1, 9])
    assert_close(gi.invert_laplace(ROUGH["delay"][0], t), ROUGH["delay"][1](t))
    with pytest.warns(gi.AccuracyWarning, match="t = 3;.*jump"):
        assert_close(gi.invert_laplace(ROUGH["delay"][0], 3), 0.5, 1e-4)


def test_growth_is_declared_or_reported():
    transform, function = ROUGH["growing wave"]
    assert_close(
        gi.invert_laplace(transform, 30, abscissa=0.8) / np.exp(24), function(30) / np.exp(24)
    )
    for undeclared in (transform, lambda s: 1 / s + 1e-3 / (s - 4)):
        with pytest.warns(gi.AccuracyWarning, match="`abscissa`"):
            gi.invert_laplace(undeclared, 30)


@pytest.mark.parametrize("atol", [None, 1e-3])
@pytest.mark.parametrize("height", [0, 570, 4100])
@pytest.mark.parametrize("growth", [8, 27, 90])
def test_a_faint_growing_pole_is_reported_at_any_tolerance(growth, height, atol):
    with pytest.warns(gi.AccuracyWarning, match="`abscissa`"):
        gi.invert_laplace(
            lambda s: 1 / s + 1e-5 * (s - growth) / ((s - growth) ** 2 + height**2), 1, atol=atol
        )


@pytest.mark.parametrize("power", [7, 9, 11])
def test_a_high_power_is_not_taken_for_exponential_growth(power):
    found = gi.invert_laplace(lambda s: special.factorial(power) / s ** (power + 1), [2, 3])
    assert_allclose(found, [2**power, 3**power], rtol=1e-10)


def test_a_very_high_power_needs_an_abscissa():
    def transform(s):
        return special.factorial(30) / s**31

    with pytest.warns(gi.AccuracyWarning):
        gi.invert_laplace(transform, 2)
    assert_allclose(gi.invert_laplace(transform, 2, abscissa=15), 2**30, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::gpuinv.AccuracyWarning")
def test_the_estimate_holds_just_before_a_weak_kink():
    t, delay, rate = np.linspace(0.01, 1, 300) * 1.0661585, 0.38561060, 9.141395
    found = gi.invert_laplace(
        lambda s: 1 / s + np.exp(-delay * s) * rate**2 / (s + rate) ** 3, t, full_output=True
    )
    late = rate * np.maximum(t - delay, 0)
    assert np.all(np.abs(found.value - 1 - late**2 * np.exp(-late) / 2) <= found.error + 1e-13)


@pytest.mark.parametrize(
    "transform", [lambda s: s * np.nan, lambda s: np.exp(900 * s) / np.cosh(900 * s) / s]
)
def test_a_transform_that_is_not_finite_warns(transform):
    with pytest.warns(gi.AccuracyWarning, match="NaN or overflowed"):
        assert gi.invert_laplace(transform, 0.5, full_output=True).error == np.inf


def test_laguerre_chooses_its_scale_and_does_not_overflow():
    for unit in (1e-4, 1, 1e3):
        t = unit * np.array([0, 0.5, 3, 40, 5000])
        found = gi.invert_laplace(
            lambda s, a: a / (s + a) ** 2, t, args=(1 / unit,), method="laguerre"
        )
        assert_close(found, t / unit * np.exp(-t / unit))
    with pytest.warns(gi.AccuracyWarning, match='method="euler"'):
        gi.invert_laplace(SMOOTH["inverse root"][0], T, method="laguerre")


def test_the_small_coefficients_of_a_sharp_peak():
    def poisson(z):
        return np.exp(1637 * (z - 1))

    n = [1400, 1600, 1870]
    assert_allclose(gi.invert_gf(poisson, n, rtol=1e-8), stats.poisson.pmf(n, 1637), rtol=1e-8)
    with pytest.warns(gi.AccuracyWarning, match="overflows"):
        gi.invert_gf(poisson, 2900, rtol=1e-8)


def test_generating_functions():
    n = np.array([0, 3, 40, 12_345, 10**6])
    assert_allclose(gi.invert_gf(lambda z: (1 - z) ** -2, n), n + 1, rtol=1e-10)
    assert_close(gi.invert_gf(lambda z: 1 / (1 + z * z), n[:4]), np.cos(np.pi * (n[:4] % 4) / 2))
    assert_close(
        gi.invert_gf(lambda z, mean: np.exp(mean * (z - 1)), n, args=(1e6,)),
        stats.poisson.pmf(n, 1e6),
        1e-11,
    )
    assert_allclose(
        gi.invert_gf(lambda z: z / (1 - z - z * z), [10, 70]), [55, 190392490709135], rtol=1e-10
    )
    assert_close(gi.invert_gf(lambda z: 1 / (1 - 0.5j * z), [-1, 0, 3]), [0, 1, -0.125j])


def test_rtol_gives_tiny_coefficients_their_digits():
    n = np.array([0, 2, 27, 150])
    assert_allclose(
        gi.invert_gf(lambda z: np.exp(3 * (z - 1)), n, rtol=1e-10),
        stats.poisson.pmf(n, 3),
        rtol=1e-10,
    )
    assert_allclose(gi.invert_gf(lambda z: 1 / (5 - z), n, rtol=1e-10), 0.2 ** (n + 1), rtol=1e-10)
    assert_allclose(
        gi.invert_gf(lambda z: (0.1 + 0.9 * z) ** 200, n, rtol=1e-9),
        stats.binom.pmf(n, 200, 0.9),
        rtol=1e-9,
    )


def test_two_continuous_variables():
    t, u = np.linspace(0.1, 4, 60), np.array([0.5, 2])
    found = gi.invert(lambda s, r: 1 / (1 + s * r + s + r + 1), gi.Continuous(t), gi.Continuous(u))
    assert_close(found, np.exp(-np.add.outer(t, u)) * special.j0(2 * np.sqrt(np.outer(t, u))))


def test_variables_of_both_kinds_in_any_order():
    n, m = np.array([0, 2, 7]), np.array([1, 4])
    expected = stats.poisson.pmf(n[:, None, None], T[:, None]) * stats.poisson.pmf(
        m, 2 * T[:, None]
    )

    def transform(z, s, w):
        return 1 / (s + 3 - z - 2 * w)

    assert_close(gi.invert(transform, gi.Discrete(n), gi.Continuous(T), gi.Discrete(m)), expected)
    paired = gi.invert(transform, gi.Discrete(n), gi.Continuous(T), gi.Discrete(4), grid=False)
    assert_close(paired, np.diagonal(expected[..., 1]))


def test_large_indices_beside_a_continuous_variable():
    n = np.array([2_950, 3_000])
    found = gi.invert(lambda s, z: 1 / (s + 1 - z), gi.Continuous(3e3), gi.Discrete(n), atol=1e-9)
    assert_close(found, stats.poisson.pmf(n, 3e3), 1e-9)


def test_a_real_function_takes_half_the_values():
    def count_values(factor):
        sizes = []

        def transform(s, r):
            sizes.append(np.size(s))
            return factor / ((s + 1) * (r + 2))

        found = gi.invert(transform, gi.Continuous(1), gi.Continuous(1), atol=1e-8)
        assert_close(found, factor * np.exp(-3), 1e-8)
        return sum(sizes)

    assert count_values(1) < 0.55 * count_values(1j)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (
            lambda: gi.invert(max, *[gi.Continuous(1)] * 8),
            ValueError,
            r"needs [\d,]+ values.*limit",
        ),
        (lambda: gi.invert(lambda *s: 1 / sum(s), *[gi.Continuous(T)] * 5), ValueError, "limit is"),
        (lambda: gi.invert(max, [1, 2]), TypeError, r"gi.Continuous\(t\)"),
        (lambda: gi.invert_gf(np.exp, 1.5), ValueError, "whole, but n is 1.5"),
        (lambda: gi.invert_laplace(math.exp, 1), TypeError, "not math"),
        (lambda: gi.invert_laplace(lambda s: 1 / abs(s), 1), ValueError, "imaginary part"),
        (lambda: gi.invert_laplace("1/s", 1), TypeError, "callable"),
        (lambda: gi.invert_laplace(np.exp, 1, method="talbot"), ValueError, "'euler', 'laguerre'"),
        (lambda: gi.invert_laplace(np.exp, 1, args=2), TypeError, r"args=\(2,\)"),
    ],
)
def test_a_bad_request_is_refused(ask, error, message):
    with pytest.raises(error, match=message):
        ask()


@pytest.mark.parametrize("t", [1e-5, 1e-3, 0.1])
def test_a_transform_that_grows_warns(t):
    with pytest.warns(gi.AccuracyWarning):
        found = gi.invert_laplace(lambda s: s * s / (s + 1), t, full_output=True)
    assert abs(found.value - np.exp(-t)) < found.error
