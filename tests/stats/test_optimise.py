import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from crabspace.stats import optimise

quick = settings(max_examples=40, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


def problem(function, standardised, size, lower=-np.inf, upper=np.inf, free=None):
    free = np.arange(size) if free is None else np.array(free, int)
    return optimise.Problem(function, standardised, free, np.full(size, lower, float), np.full(size, upper, float))


def least_squares(design, target, **options):
    def function(x):
        residuals = design @ x - target
        return residuals @ residuals / 2, design.T @ residuals

    return problem(function, lambda x: design @ x - target, design.shape[1], **options)


def rosenbrock(size, **options):
    def standardised(x):
        return 2**0.5 * np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])

    return problem(lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), standardised, size, **options)


def poisson(seed, size=6, scales=1.0):
    random = np.random.default_rng(seed)
    design = random.normal(size=(20 * size, size)) / size**0.5
    counts = random.poisson(np.exp(1 + design @ random.normal(size=size)))
    design = design * scales

    def function(x):
        log_mean = 1 + design @ x
        return np.exp(log_mean).sum() - counts @ log_mean, design.T @ (np.exp(log_mean) - counts)

    return problem(function, lambda x: 2 * np.exp((1 + design @ x) / 2), size), design


@pytest.mark.parametrize("size", [2, 10, 70])
def test_finds_the_bottom_of_rosenbrocks_valley(size):
    found = optimise.minimise(rosenbrock(size), np.full(size, 0.1), tolerance=1e-8)
    assert found.max_gradient <= 1e-8
    np.testing.assert_allclose(found.x, 1, atol=1e-7)


@quick
@given(seeds, st.integers(1, 12))
def test_bounded_least_squares_agrees_with_scipy(seed, size):
    random = np.random.default_rng(seed)
    design = random.normal(size=(2 * size + 3, size)) + random.normal(size=(2 * size + 3, 1))
    target = 3 * random.normal(size=len(design))
    lower = np.where(random.random(size) < 0.7, -random.random(size), -np.inf)
    upper = np.where(random.random(size) < 0.7, random.random(size), np.inf)
    # Many elements start on a bound, from which some must come away.
    start = np.clip(2 * random.normal(size=size), lower, upper)
    found = optimise.minimise(least_squares(design, target, lower=lower, upper=upper), start, tolerance=1e-9)
    expected = scipy.optimize.lsq_linear(design, target, (lower, upper), method="bvls", tol=1e-14)
    assert ((found.x >= lower) & (found.x <= upper)).all()
    np.testing.assert_allclose(found.x, expected.x, atol=1e-7)


def test_a_bound_that_binds_is_met_exactly_and_left_out_of_the_hessian():
    valley = rosenbrock(2, upper=[0.5, np.inf])
    found = optimise.minimise(valley, np.array([-1.2, 1.0]), tolerance=1e-9)
    assert found.x[0] == 0.5
    assert found.x[1] == pytest.approx(0.25)
    assert found.gradient[0] == pytest.approx(-1)
    assert found.max_gradient <= 1e-9
    positions, hessian = optimise.hessian(valley, found)
    assert positions.tolist() == [1]
    np.testing.assert_allclose(hessian, [[200]], rtol=1e-6)


def test_a_bound_that_binds_at_the_start_is_released():
    valley, start = rosenbrock(2, lower=[0.5, -5]), np.array([0.5, -3.0])
    assert valley.held(start, scipy.optimize.rosen_der(start))[0]
    np.testing.assert_allclose(optimise.minimise(valley, start, tolerance=1e-9).x, 1, atol=1e-8)


def test_with_every_element_on_a_bound_the_hessian_is_empty():
    box = least_squares(np.eye(2), np.array([3.0, -3.0]), lower=-1, upper=1)
    found = optimise.minimise(box, np.zeros(2))
    assert found.x.tolist() == [1, -1]
    assert optimise.hessian(box, found)[1].shape == (0, 0)


def test_only_free_elements_move():
    design, target = np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, 1]]), np.array([1.0, 2, 3])
    start = np.array([0.0, 5.0, 0.0])
    found = optimise.minimise(least_squares(design, target, free=[0, 2]), start, tolerance=1e-10)
    assert found.x[1] == 5
    np.testing.assert_allclose(found.x[[0, 2]], np.linalg.lstsq(design[:, [0, 2]], target - 5 * design[:, 1])[0])
    assert start.tolist() == [0, 5, 0]
    assert optimise.minimise(least_squares(design, target, free=[]), start).x.tolist() == [0, 5, 0]


@quick
@given(seeds)
def test_poisson_regression_agrees_with_scipy_and_its_hessian_with_the_closed_form(seed):
    regression, design = poisson(seed)

    def exact(x):
        return design.T * np.exp(1 + design @ x) @ design

    found = optimise.minimise(regression, np.zeros(6), tolerance=1e-8)
    expected = scipy.optimize.root(lambda x: regression.value_and_gradient(x)[1], np.zeros(6), jac=exact, method="lm")
    np.testing.assert_allclose(found.x, expected.x, atol=1e-7)
    np.testing.assert_allclose(optimise.hessian(regression, found)[1], exact(found.x), atol=1e-5 * exact(found.x).max())


@quick
@given(seeds)
def test_scales_a_million_apart_change_neither_the_minimum_nor_its_standard_errors(seed):
    scales = np.logspace(-1, 5, 6)
    (plain, design), (scaled, _) = poisson(seed), poisson(seed, scales=scales)
    expected = optimise.minimise(plain, np.zeros(6), tolerance=1e-8).x
    found = optimise.minimise(scaled, np.zeros(6))
    assert found.max_gradient <= 1e-5
    np.testing.assert_allclose(found.x * scales, expected, atol=1e-4)
    variance = np.linalg.inv(design.T * np.exp(1 + design @ expected) @ design).diagonal()
    np.testing.assert_allclose(np.linalg.inv(optimise.hessian(scaled, found)[1]).diagonal() * scales**2, variance, 1e-3)


@pytest.mark.parametrize("wall", [np.nan, np.inf])
@pytest.mark.parametrize("start", [1e-4, 1.0, 30.0])
def test_backs_out_of_a_region_where_the_function_is_undefined(wall, start):
    outside = []

    def function(x):
        if (x <= 0).any():
            outside.append(x)
            return wall, np.full(2, np.nan)
        return (100 * x - np.log(x)).sum(), 100 - 1 / x

    # A flat J leaves the search to overshoot.
    found = optimise.minimise(problem(function, lambda x: np.zeros(1), 2), np.array([start, 2.0]), tolerance=1e-8)
    assert outside
    np.testing.assert_allclose(found.x, 0.01, rtol=1e-8)


def test_a_start_where_the_function_is_undefined_is_not_called_a_minimum():
    found = optimise.minimise(problem(lambda x: (np.nan, x * np.nan), lambda x: x, 2), np.ones(2))
    assert np.isnan(found.value)
    assert not found.max_gradient < 1


def test_a_function_with_no_minimum_ends_with_its_gradient_showing():
    found = optimise.minimise(problem(lambda x: (x.sum(), np.ones(2)), lambda x: np.zeros(1), 2), np.zeros(2))
    assert found.max_gradient == 1


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e200])
def test_predictions_that_are_not_finite_only_cost_steps(wild):
    exact = least_squares(np.diag([1.0, 30.0]), np.array([1.0, 30.0]))
    spoilt = problem(exact.value_and_gradient, lambda x: np.array([wild * x[0], 30 * x[1]]), 2)
    np.testing.assert_allclose(optimise.minimise(spoilt, np.full(2, 0.5), tolerance=1e-9).x, 1)


def test_parameters_that_only_act_as_a_sum_still_reach_a_minimum():
    found = optimise.minimise(least_squares(np.full((3, 2), 1e4), np.full(3, 3e4)), np.zeros(2))
    assert found.x.sum() == pytest.approx(3)


def test_the_metric_is_the_inverse_of_the_information():
    design = np.random.default_rng(0).normal(size=(1100, 150))
    design[512:1024] = 0
    metric = optimise.fisher_metric(least_squares(design, np.zeros(1100)), np.zeros(150))
    np.testing.assert_array_equal(metric, metric.T)
    np.testing.assert_allclose(metric @ (design.T @ design + optimise.RIDGE * np.eye(150)), np.eye(150), atol=1e-6)


def test_a_metric_from_a_similar_problem_saves_the_jacobian_and_is_not_changed():
    regression, _ = poisson(1, size=20)
    first = optimise.minimise(regression, np.zeros(20))
    metric = first.metric.copy()
    without = problem(regression.value_and_gradient, lambda x: pytest.fail("J was worked out"), 20)
    again = optimise.minimise(without, first.x + 0.05, first.metric)
    np.testing.assert_allclose(again.x, first.x, atol=1e-5)
    np.testing.assert_array_equal(first.metric, metric)


@pytest.mark.parametrize("metric", [-np.eye(6), np.zeros((6, 6)), np.full((6, 6), np.nan), 1e-12 * np.eye(6)])
def test_a_useless_metric_is_replaced(metric):
    regression, _ = poisson(2)
    assert optimise.minimise(regression, np.zeros(6), metric).max_gradient <= 1e-5


def test_the_hessian_shows_a_saddle():
    saddle = problem(lambda x: (x[0] ** 2 - 3 * x[1] ** 2, x * [2, -6]), lambda x: x, 2)
    found = optimise.minimise(saddle, np.array([1.0, 0.0]))
    np.testing.assert_allclose(optimise.hessian(saddle, found)[1], np.diag([2, -6]), atol=1e-6)


def test_outputs_get_their_derivatives_beside_the_hessian():
    valley = rosenbrock(4, free=[0, 1, 3])
    found = optimise.minimise(valley, np.array([0.0, 0.5, 1.0, 2.0]), tolerance=1e-9)

    def gradients_and_outputs(points):
        x = points.T
        return scipy.optimize.rosen_der(x).T, np.column_stack([x[0] * x[3] ** 2, np.exp(x[1])])

    positions, hessian, jacobian = optimise.hessian_and_jacobian(valley, found, gradients_and_outputs)
    np.testing.assert_allclose(hessian, scipy.optimize.rosen_hess(np.ones(4))[np.ix_(positions, positions)], atol=0.02)
    np.testing.assert_allclose(jacobian, [[1, 0, 2], [0, np.e, 0]], atol=1e-4)


def test_a_stack_of_metrics_leads_to_the_same_minimum():
    regression, start = poisson(3, size=20)[0], np.full(20, 0.8)
    first = optimise.minimise(regression, start)
    without = problem(regression.value_and_gradient, lambda x: pytest.fail("J was worked out"), 20)
    again = optimise.minimise(without, start, np.stack([optimise.fisher_metric(regression, start), first.metric]))
    np.testing.assert_allclose(again.x, first.x, atol=1e-5)
