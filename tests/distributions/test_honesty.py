"""Families of inputs on which two attempts can agree and both be wrong."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from benchmarks.oracles import exact
from gpuinv._base.accuracy import Estimate
from gpuinv._inversion.refinement import refine


def assert_right_or_warned(ask, expected, atol):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = ask(atol=atol, full_output=True)
    assert {warning.category for warning in caught} <= {gi.AccuracyWarning}
    assert np.all(np.abs(found.value - expected) <= (3 * found.error + atol if caught else atol))


@pytest.mark.parametrize(
    ("scv", "load", "t", "method"),
    [(1 / 400, 0.5, 30.5, "march"), (1 / 400, 0.5, 30.5, "nested"), (1e-4, 0.9, 20, "march")],
)
def test_nearly_constant_service_leaves_a_ripple_in_time(scv, load, t, method):
    queue = gi.PiecewiseMG1([60], [load], gi.Gamma(mean=1, scv=scv))
    assert_allclose(queue.workload(t, method).sf(0), exact.gamma_busy(t, load, scv), 0, 1e-10)


def test_a_sum_of_many_phases_is_nearly_constant_too():
    law = gi.Compound(sizes=np.eye(201)[200], component=gi.Exponential(mean=1 / 200))
    assert_allclose(
        gi.MG1(0.6, law).workload(25).sf(0), exact.gamma_busy(25, 0.6, 1 / 200), 0, 1e-10
    )


@pytest.mark.parametrize("start", [{"initial_workload": 2}, {"speeds": 0}])
@pytest.mark.parametrize(("x", "atol"), [(0.5, 1e-3), (1 + 1e-5, 1e-2), (1 - 1e-3, 1e-2)])
def test_jumps_at_a_loose_tolerance(start, x, atol):
    law = gi.Mixture(probs=[0.7, 0.3], components=[1, gi.Exponential(mean=2)])
    workload = gi.PiecewiseMG1([2], [1], law, **start).workload(2)
    expected = exact.arrived_sf(x, 2, [1], [0.7], (1, 2, 0))
    assert_right_or_warned(lambda **options: workload.sf(x, **options), expected, atol)


def test_a_quantile_on_an_atom():
    workload = gi.PiecewiseMG1([2], [0.5], 1, initial_workload=2.5).workload(2)
    assert_allclose(workload.ppf([0.5, 0.99]), [1.5, 4.5], rtol=1e-8)
    assert_allclose(gi.MG1(0.9, 1).sojourn_time().isf(0.999999), 1, rtol=1e-8)


@pytest.mark.parametrize("x", [0, 1, 2, 2.5, 150])
def test_md1_is_exact_on_its_kinks(x):
    assert_allclose(gi.MG1(0.9, 1).workload().sf(x, rtol=1e-10), exact.md1_sf(x, 0.9), rtol=1e-10)


def test_constant_gaps_at_a_low_load():
    share = exact.gim1_root(lambda s: 2.718281828459045 ** (-5 * s))
    found = gi.GG1(1, gi.Exponential(mean=0.2)).waiting_time().sf([0, 0.2], atol=5e-11)
    assert_allclose(found, share * np.exp(-(1 - share) * np.array([0, 1])), 0, 5e-11)


def test_an_impulse_does_not_count_as_size():
    with pytest.warns(gi.AccuracyWarning):
        found = gi.invert_laplace(lambda s: 1 / s + 1000, 1e-6, full_output=True)
    assert abs(found.value - 1) <= 3 * found.error < 1e-2
    assert_allclose(
        gi.invert_laplace(lambda s: s / (s + 2), [0, 1]), [-2, -2 * np.exp(-2)], 0, 1e-8
    )


def test_a_transform_may_make_its_argument_an_array():
    found = gi.invert_laplace(lambda s: 1 / (np.atleast_1d(s) + 1), [1, 2])
    assert_allclose(found, np.exp([-1, -2]), 0, 1e-10, strict=True)


def test_a_point_near_a_known_delay_is_resolved_without_a_warning():
    found = gi.invert_laplace(lambda s: (1 - np.exp(-100 * s)) / (s * (s + 1)), 99.2, atol=1e-8)
    assert_allclose(found, 1, 0, 1e-8)


def test_a_result_can_be_given_back_as_a_transform():
    workload = gi.PiecewiseMG1([3], [0.8], gi.Exponential(mean=1)).workload(3)
    oracle = exact.phase_workload(3, np.array([3]), [0.8], [1], [np.array([0, 1])], 1)
    assert_allclose(workload.transform([1e-40, 1e300]), [1, oracle.pmf[0]], 0, 1e-10)
    assert_allclose(
        gi.FromTransform(transform=workload.transform).sf(1, atol=1e-7), oracle.sf(1), 0, 1e-7
    )


def test_noise_near_0_does_not_spoil_the_choice_of_a_tilt():
    law = gi.FromTransform(transform=lambda s: (1 + s / 2000) ** -2)
    expected = exact.steady_phases(0.4729253022522106, np.eye(3)[2], 2).sf(66.6637)
    assert_allclose(
        gi.MG1(472.9253022522106, law).workload().sf(0.0666637, rtol=1e-4), expected, 1e-4
    )


def test_rough_attempts_that_run_out_just_inside_the_tolerance_are_not_believed():
    """The errors of a point 1% from a jump: the last three agree, and all are off by 2e-7."""
    errors = [-3.1e-5, -1.6e-6, 3.4e-7, 2.25e-7, 2.5e-7]
    assert rough_estimate(errors, 1e-7) > errors[-1]


def rough_estimate(errors, atol):
    attempts = (Estimate(np.array([0.25 + error]), np.zeros(1)) for error in errors)
    return refine(attempts, lambda value: atol, "", rough=True).error[0]


def test_a_missed_estimate_remembers_changes_before_the_last_two():
    """The errors of a point 0.3% from a jump."""
    errors = [2.7e-3, -6e-4, -9.8e-5, 1.28e-5, 9.02e-6, 9.09e-6]
    assert rough_estimate(errors, 1e-6) > errors[-1]


def test_rough_attempts_are_believed_after_four_steady_changes():
    errors = 4e-6 * (-0.5) ** np.arange(5)
    assert errors[-1] < rough_estimate(errors, 1.5e-6) < 1.5e-6
    assert rough_estimate(errors[1:], 1.5e-6) > 1.5e-6


@pytest.mark.parametrize("x", [0.84, 1.33, 2.6])
def test_distant_jumps_do_not_alias_onto_a_smaller_workload(x):
    values, probs, rates = [1.726629321317, 1.928456423209], [0.42, 0.58], np.array([0.3, 0.92])
    law = gi.Mixture(probs=probs, components=values)
    closed = gi.PiecewiseMG1([2.5], rates[:, None], law, speeds=0)
    expected = [exact.arrived_sf(x, 2.5 * rate, values, probs, None) for rate in rates]
    assert closed.workload(2.5).sf(x, atol=1e-7) == pytest.approx(expected, abs=1e-7)
