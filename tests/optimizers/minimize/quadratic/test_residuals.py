"""The trust-region method when it is told residuals. All fits share one compiled step."""

import jax
import numpy as np
import pytest

import zo_l2l_jax as zo

optimize = pytest.importorskip("scipy.optimize")

TIMES = np.linspace(0, 4, 20)
MATRIX = np.random.default_rng(0).normal(size=(20, 3))
START = np.ones(3)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def search(residuals, budget, jacobian=0 * MATRIX, x0=START):
    """The point that it recommends after each evaluation, and its last verdict."""
    optimizer = zo.pretrained("quadratic", num_residuals=20).under(zo.Options(jacobian=jacobian))
    state, path = optimizer.init(jax.random.key(0), x0), []
    for _ in range(budget):
        points, state = optimizer.ask(state)
        state = optimizer.tell(state, [residuals(np.asarray(points[0]))])
        path.append(np.asarray(state.x))
    return path, optimizer.verdict(state)


def linear(x):
    return MATRIX @ (x - 1.2) - 0.1 * np.sin(TIMES)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - 3 * np.exp(-0.7 * TIMES) - 0.3 * np.cos(5 * TIMES)


def scipys(residuals):
    return optimize.least_squares(residuals, START, xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def test_linear_residuals_are_solved_by_the_first_step_after_the_probes():
    np.testing.assert_allclose(search(linear, 5)[0][-1], scipys(linear), atol=1e-4)


def test_a_known_jacobian_spares_the_probes():
    np.testing.assert_allclose(search(linear, 2, MATRIX)[0][-1], scipys(linear), atol=1e-6)


def test_a_wrong_jacobian_is_overruled():
    np.testing.assert_allclose(search(decay, 60, -MATRIX)[0][-1], scipys(decay), atol=1e-5)


def test_follows_a_curved_valley_in_a_few_steps():
    def rosenbrock(x):
        return np.pad([10 * (x[1] - x[0] ** 2), 10 * (x[2] - x[1] ** 2), *(1 - x[:2])], (0, 16))

    np.testing.assert_allclose(search(rosenbrock, 30, x0=np.array([-1.2, 1, 1]))[0][-1], 1, 1e-8)


def test_residuals_that_stay_large_do_not_slow_it():
    def brown_and_dennis(x):
        return (x[0] + TIMES * x[1] - np.exp(TIMES)) ** 2 + (x[2] - np.cos(TIMES)) ** 2

    found = search(brown_and_dennis, 60)[0][-1]
    least = np.sum(brown_and_dennis(scipys(brown_and_dennis)) ** 2)
    assert np.sum(brown_and_dennis(found) ** 2) < (1 + 1e-8) * least


def test_under_noise_it_gets_nearer_than_the_sum_of_squares_can_tell():
    rng = np.random.default_rng(0)
    path, verdict = search(lambda x: decay(x) * (1 + 0.01 * rng.normal(size=20)), 80)
    assert verdict.is_noisy
    # The noise of the sum is about 5e-3 of it.
    assert np.sum(decay(path[-1]) ** 2) < (1 + 5e-4) * np.sum(decay(scipys(decay)) ** 2)


def test_evaluations_that_fail_at_random_are_survived():
    rng = np.random.default_rng(0)
    path, verdict = search(lambda x: decay(x) * (np.nan if rng.random() < 0.15 else 1), 100)
    assert not verdict.is_noisy
    np.testing.assert_allclose(path[-1], scipys(decay), atol=1e-4)


def test_a_variable_whose_slopes_vanish_at_the_solution_does_not_slow_it():
    def residuals(x):
        return np.pad([3 - 4 * x[0], 1 + x @ (x * [1, 2, 5])], (0, 18))

    least = np.sum(residuals(scipys(residuals)) ** 2)
    assert np.sum(residuals(search(residuals, 30)[0][-1]) ** 2) < (1 + 1e-8) * least
