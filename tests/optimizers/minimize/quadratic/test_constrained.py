"""Every problem has two variables, so that all share a few programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import zo_l2l_jax as zo
from tests.minimization.conftest import Recorded

BOX = (-10, 10)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(fun, start, **options):
    return zo.minimize(fun, np.array(start, float), bounds=BOX, **options)


@pytest.mark.parametrize(
    ("fun", "start", "answer"),
    [
        (lambda x: zo.Outcome(x.sum(), x @ x - 2), [3, 4], [-1, -1]),
        (lambda x: zo.Outcome(x @ x, equalities=x[0] + 2 * x[1] - 5), [0, 0], [1, 2]),
        (lambda x: zo.Outcome(-x[0] - 2 * x[1], [x.sum() - 4, x[1] - x[0]]), [0, 0], [2, 2]),
        (lambda x: zo.Outcome(rosenbrock(x), x @ x - 9), [-1, 1], [1, 1]),
        (lambda x: zo.Outcome(0, equalities=[x @ x - 2, x[0] - x[1]]), [3, 1], [1, 1]),
        (lambda x: zo.Outcome(1e-9 * x.sum(), 1e6 * (x @ x - 2)), [3, 4], [-1, -1]),
        (lambda x: zo.Outcome(-x[0], [np.exp(9 * x[0]) - x[1], x[1] - 1]), [0, 0], [0, 1]),
        (lambda x: zo.Outcome(x.sum(), np.nan if x[0] > 3 else x @ x - 2), [3, 4], [-1, -1]),
    ],
    ids=["disc", "line", "vertex", "slack", "no objective", "scales", "steep", "failures"],
)
def test_finds_the_closed_form(fun, start, answer):
    result = solve(fun, start, max_evals=200)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), np.abs(answer), atol=1e-4)
    assert result.fun == pytest.approx(fun(np.array(answer, float)).value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_slsqp_on_a_convex_problem(seed):
    rng = np.random.default_rng(seed)
    (goal, inside), centres = 2 * rng.normal(size=(2, 2)), rng.normal(size=(3, 2))
    squares = np.sum((centres - inside) ** 2, axis=1) + 0.5

    def value(x):
        return np.cosh((x - goal) / 2).sum()

    def outside(x):
        return np.sum((x - centres) ** 2, axis=1) - squares

    peer = optimize.minimize(
        value, inside, constraints={"type": "ineq", "fun": lambda x: -outside(x)}, tol=1e-12
    )
    result = solve(lambda x: zo.Outcome(value(x), outside(x)), [7, -7])
    assert (result.stop_reason, result.is_feasible) == ("converged", True)
    assert result.fun == pytest.approx(peer.fun, rel=1e-5)


def test_constraints_that_contradict_each_other_are_never_called_converged():
    result = solve(lambda x: zo.Outcome(x @ x, [1 - x[0], x[0] + 1]), [3, 3], max_evals=200)
    assert (result.stop_reason, result.success) == ("max_evals", False)
    assert 1 <= result.violation < 1.2


def test_a_fit_keeps_to_an_equality():
    t, y = np.arange(5.0), np.array([1.2, 2.1, 2.7, 4.2, 4.9])
    fit = zo.least_squares(lambda p: zo.Outcome(p[0] + p[1] * t - y, None, p.sum() - 3), [0, 0])
    slope = (t - 1) @ (y - 3) / np.sum((t - 1) ** 2)
    np.testing.assert_allclose(fit.x, [3 - slope, slope], atol=1e-5)


def test_many_constrained_problems_with_an_integer_run_under_vmap():
    optimizer = zo.pretrained(
        "quadratic", num_constraints=1, integrality=[True, False], bounds=BOX, restarts=False
    )

    def solve_one(square):
        def step(state, _):
            x, state = optimizer.ask(state)
            told = zo.Outcome(-3 * x[:, 0] - x[:, 1], jnp.sum(x**2, axis=1) - square)
            return optimizer.tell(state, told, points=x), x

        first = optimizer.init(jax.random.key(0), jnp.zeros(2))
        state, points = jax.lax.scan(step, first, length=80)
        return state.x, state.violation, points

    x, violations, points = jax.jit(jax.vmap(solve_one))(jnp.array([10.0, 41.0]))
    np.testing.assert_array_equal(points[..., 0] % 1, 0)
    np.testing.assert_array_equal(violations, 0)
    np.testing.assert_allclose(x, [[3, 1], [6, 5**0.5]], atol=1e-3)


def test_tell_refuses_another_number_of_constraints():
    optimizer = zo.pretrained("quadratic", num_constraints=2)
    state = jax.eval_shape(optimizer.init, jax.random.key(0), np.zeros(2))
    with pytest.raises(zo.InputError, match="a row of 2"):
        optimizer.tell(state, zo.Outcome([1.0], [[0.0]]))


@pytest.mark.parametrize(
    ("first", "second", "fun", "answer"),
    [
        (zo.Integer(-50, 50), zo.Real(-9, 9), lambda n, x: (n - 7.3) ** 2 + (3 * x - n) ** 2, 0.09),
        (zo.Integer(3, 999, log=True), zo.Real(0, 1), lambda n, x: n + (x - 0.3) ** 2, 3),
        (zo.Integer(1, 10**6), zo.Integer(1, 30), lambda n, m: abs(n - 7_777) + (m - 30) ** 2, 0),
        (
            zo.Choice([0.5, -3, 0.7, 2, -1, 0.1, 9]),
            zo.Real(-4, 4),
            lambda c, x: abs(c) + (x - c) ** 2,
            0.1,
        ),
    ],
)
def test_a_mixed_problem_is_solved_without_paying_twice(first, second, fun, answer):
    recorded = Recorded(lambda p: fun(p["a"], p["b"]))
    result = zo.minimize(recorded, {"a": first, "b": second}, max_evals=600)
    # At a kink between whole numbers, descents seldom agree often enough for a claim.
    assert result.stop_reason == "converged" or isinstance(second, zo.Integer)
    assert result.fun == pytest.approx(answer, abs=1e-8)
    assert len({(p["a"], p["b"]) for p in recorded.points}) == result.nfev
