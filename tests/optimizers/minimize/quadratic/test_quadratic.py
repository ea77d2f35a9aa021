import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_solves_rosenbrock_in_float64_and_stops():
    fun = Recorded(lambda x: rosenbrock(x) + jax.enable_x64.value)  # The caller's mode stays.
    result = zo.minimize(fun, [-1.2, 1])
    assert (result.stop_reason, result.is_noisy) == ("converged", False)
    assert result.history[:155].min() < 1e-14  # COBYQA gets there in 155.
    assert result.nfev < 300
    np.testing.assert_allclose(result.x, 1, rtol=0, atol=1e-8)
    assert len({x.tobytes() for x in fun.points}) == result.nfev


def test_learns_how_badly_scaled_variables_interact():
    def fun(x):
        return np.sum(np.logspace(0, 8, 5) * (ROTATION @ (x - OPTIMUM)) ** 2)

    assert zo.minimize(fun, START, max_evals=150).fun < 1e-8


def test_restarts_until_the_budget_is_spent_on_a_rugged_function():
    def rastrigin(x):
        return np.sum((x - 3.3) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 3.3))))

    once = zo.minimize(rastrigin, START, optimizer=zo.pretrained("quadratic", restarts=False))
    result = zo.minimize(rastrigin, START, max_evals=1500)
    assert (once.stop_reason, result.stop_reason) == ("converged", "max_evals")
    assert result.fun < min(once.fun, 6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.abs(ROTATION @ (x - OPTIMUM)).sum(),
        lambda x: np.abs(x - OPTIMUM).max(),
        lambda x: np.floor(4 * np.abs(x - OPTIMUM)).sum(),
    ],
)
def test_copes_with_kinks_and_steps(fun):
    assert zo.minimize(fun, START, max_evals=1500, target=1e-4).stop_reason == "target"


def test_leaves_the_edge_of_a_cliff():
    def swing_up(gains):
        """A pendulum's cost, which jumps wherever the gains change its number of swings."""
        cost, angle, speed = 0, np.array([2.5, -2.0]), np.array([0.5, 0.3])
        for _ in range(80):
            cos, sin = np.cos(angle), np.sin(angle)
            torque = 2 * np.tanh(gains @ [sin, speed, sin * cos, speed * cos, sin * speed**2 / 8])
            cost += np.mean(np.arctan2(sin, cos) ** 2 + 0.1 * speed**2)
            speed = np.clip(speed + 0.75 * sin + 0.15 * torque, -8, 8)
            angle = angle + 0.05 * speed
        return cost

    ends = [zo.minimize(swing_up, np.zeros(5), max_evals=300, seed=seed).fun for seed in range(5)]
    assert np.median(ends) < 300  # The first descent alone ends at 388.


def test_under_noise_it_returns_the_models_choice_with_its_own_draw():
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: bowl(x) + rng.normal())
    result = zo.minimize(fun, START, max_evals=400)
    assert result.is_noisy
    assert bowl(result.x) < 0.2
    assert result.fun > result.history[-1] == min(fun.values)
    np.testing.assert_array_equal(fun.points[fun.values.index(result.fun)], result.x)


def test_reaches_bounds_exactly_and_leaves_a_fixed_variable_alone():
    lower, upper = np.array([-1, -1, 0, -9, -9]), np.array([0.5, 1, 0, 9, 9])
    fun = Recorded(lambda x: bowl(x) + x[0] * x[4])
    result = zo.minimize(fun, START, bounds=(lower, upper))
    assert result.stop_reason == "converged"
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    np.testing.assert_array_equal(result.x[:3], [0.5, -1, 0])
    np.testing.assert_allclose(result.x[3:], [3, -1.25], atol=1e-6)


def test_a_step_has_a_point_for_each_worker():
    with concurrent.futures.ThreadPoolExecutor(4) as executor:
        result = zo.minimize(bowl, START, executor=executor)
    assert (result.nfev, result.stop_reason) == (4 * result.nit, "converged")
    assert result.history[79] < 1e-8


def test_a_compiled_float32_run_on_a_pytree_converges():
    result = zo.minimize(
        lambda p: 1 + rosenbrock([p["a"], p["b"]]), dict.fromkeys("ab", jnp.zeros(()))
    )
    assert result.stop_reason == "converged"
    assert result.x["a"].dtype == jnp.float32
    assert abs(result.x["a"] - 1) < 1e-2
    assert (len(result.history), result.history[-1]) == (result.nfev, result.fun)


def test_the_shipped_weights_need_fewer_evaluations_than_the_hand_set_rules():
    def spent(optimizer):
        starts = 1.5 * np.random.default_rng(0).normal(size=(12, 2))
        options = {"optimizer": optimizer, "target": 1e-6, "step_size": 1}  # As in training.
        return sum(zo.minimize(rosenbrock, start, **options).nfev for start in starts)

    assert spent(zo.pretrained("quadratic")) < 0.95 * spent(quadratic_optimizer(None))


@pytest.mark.parametrize("options", [{"tol": -1}, {"workers": 0}, {"step_size": [1, 0]}])
def test_bad_settings_are_refused(options):
    with pytest.raises(zo.InputError, match=next(iter(options))):
        zo.pretrained("quadratic", **options)
