"""Scales are found, and "noisy" and "converged" are claimed only on evidence."""

import numpy as np
import pytest

import zo_l2l_jax as zo
from benchmarks.least_squares import nist
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl

TIMES = np.linspace(0, 4, 30)


@pytest.mark.parametrize(
    ("start", "optimum"),
    [
        ([1e15, 1e15], [3e15, 3e15]),
        ([2e-9, 5e6], [7e-9, 1e6]),  # SI units.
        ([1e-14, 1.0], [2, -5]),  # A tiny start that stands for 0.
        ([0.0, 0.0], [3e-9, 4e11]),  # A start that says nothing.
        ([0.0, 0.0], [2e20, 1e20]),  # The function is level as far as a first step can tell.
        ([1.0, 1.0], [3e-9, 2]),
    ],
)
def test_each_variable_is_found_at_its_own_scale(start, optimum):
    result = zo.minimize(lambda x: np.sum(np.sqrt(1 + (x / optimum - 1) ** 2)), start)
    assert (result.stop_reason, result.is_noisy) == ("converged", False)
    np.testing.assert_allclose(result.x, optimum, rtol=1e-4)


def test_a_large_float32_start_moves():
    result = zo.minimize(lambda x: np.sum((x / 1e7 - 3) ** 2), np.full(2, 1e7, np.float32))
    np.testing.assert_allclose(result.x, 3e7, rtol=1e-5)


@pytest.mark.parametrize("start", [1e-14, 1e-40])
def test_a_step_that_is_far_too_short_is_not_taken_for_convergence(start):
    result = zo.minimize(lambda x: np.sum((x - [2, -5]) ** 2), [start, 1], step_size=[start, 1])
    np.testing.assert_allclose(result.x, [2, -5], atol=1e-6)


def test_a_step_that_cannot_move_the_start_is_refused():
    with pytest.raises(zo.InputError, match="step_size is too small"):
        zo.minimize(np.sum, np.full(2, 1e9, np.float32), step_size=1)


@pytest.mark.parametrize("upper", [100, 1e6, 1e8])
def test_a_good_guess_is_kept_within_generous_bounds(upper):
    def loss(p):
        return np.sum((p[0] * np.exp(-p[1] * TIMES) + p[2] - 3 * np.exp(-0.7 * TIMES) - 0.5) ** 2)

    result = zo.minimize(lambda x: loss(x) + x[3:] @ x[3:], [2, 1, 0.3, 0, 0], bounds=(0, upper))
    assert result.history[:800].min() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_first_point_of_a_wall_is_no_minimum(seed):
    def fun(x):
        return np.inf if x @ x > 1 else np.sum((x - 1) ** 2)

    result = zo.minimize(fun, START, max_evals=1200, seed=seed)
    assert result.stop_reason == "max_evals" or result.fun < 1.01 * (np.sqrt(5) - 1) ** 2


def test_a_rough_function_that_repeats_its_values_is_not_noisy():
    fun = Recorded(lambda x: bowl(x) + 0.1 * np.sin(1e9 * x @ np.arange(1, 6)))
    result = zo.minimize(fun, START, max_evals=400)
    assert not result.is_noisy
    assert result.fun == min(fun.values)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.5)


def test_noise_is_claimed_only_after_one_point_gave_two_values():
    rng, claims = np.random.default_rng(0), []
    fun = Recorded(lambda x: bowl(x) + rng.normal())
    zo.minimize(fun, START, max_evals=200, callback=lambda result: claims.append(result.is_noisy))
    first = claims.index(True)
    assert any(np.array_equal(fun.points[first], x) for x in fun.points[:first])


@pytest.mark.parametrize("name", ["Misra1a", "Misra1c", "BoxBOD", "Kirby2", "Bennett5"])
def test_reaches_nists_certified_sums_with_the_default_call(shared, name):
    dataset = nist.load(shared / "data/nist", name)
    for start in dataset.starts:
        fun = Recorded(lambda x: np.sum(dataset.residuals(x) ** 2))
        result = zo.minimize(fun, start, max_evals=200 * (len(start) + 1))
        assert (result.is_noisy, result.fun) == (False, np.nanmin(fun.values))
        assert result.fun == pytest.approx(dataset.sum_of_squares, rel=1e-4)


def test_too_many_variables_are_refused_before_any_evaluation():
    fun = Recorded(np.sum)
    with pytest.raises(zo.InputError, match=r"at most 1000.*general"):
        zo.minimize(fun, np.zeros(5000), optimizer=zo.pretrained("quadratic"))
    assert not fun.points
