"""What the driver makes of constraints, whatever the search."""

import concurrent.futures
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import zo_l2l_jax as zo
from tests.minimization.climber import climber
from tests.minimization.conftest import Recorded
from tests.minimization.test_uncertainty import BEST, ERRORS, T, Y, decay

START = np.array([2.0, 2.0])  # It is infeasible, and the lowest point of all.


def cost(x):
    return ((x - 2) ** 2).sum(axis=-1)


def simulate(x):
    return zo.Outcome(
        cost(x), {"sum": x.sum(axis=-1) - 2, "first": [-x[..., 0] - 1, x[..., 0] - 3]}
    )


def run(fun=simulate, x0=START, **options):
    return zo.minimize(fun, x0, **{"optimizer": climber(), "max_evals": 80} | options)


def violation(points):
    return np.max([0 * points[:, 0], points.sum(axis=1) - 2, abs(points[:, 0] - 1) - 2], axis=0)


def check(result):
    violations, values = violation(np.asarray(result.points)), cost(np.asarray(result.points))
    feasible = np.where(violations <= 1e-6, values, np.inf)
    np.testing.assert_allclose(result.violations, violations, atol=1e-6)
    np.testing.assert_allclose(result.history, np.minimum.accumulate(feasible), rtol=1e-6)
    np.testing.assert_array_equal(result.x, result.points[feasible.argmin()])
    assert result.success and result.violation == 0 and 2 <= result.fun < 2.5


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1], [1, 0]], [-np.inf, -1], [2, 3]),
        [NonlinearConstraint(np.sum, -np.inf, 2), NonlinearConstraint(lambda x: x[0], -1, 3)],
        (
            {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (2,)},
            LinearConstraint([1, 0], -1, 3),
        ),
    ],
)
def test_every_form_gives_the_run_of_an_outcome(constraints):
    result = run(cost, constraints=constraints)
    check(result)
    np.testing.assert_array_equal(result.points, run().points)


def test_batches_threads_and_compiled_runs_keep_to_them():
    declared = [NonlinearConstraint(lambda x: x[0], -1, 3), LinearConstraint([1, 1], ub=2)]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        for options in ({"executor": pool}, {"batched": True, "workers": 3}):
            check(run(**options))
            check(run(cost, constraints=declared, **options))
    check(run(x0=jnp.array(START)))
    check(run(cost, jnp.array(START), constraints=declared, batched=True, workers=3))


def test_a_function_gets_the_users_form_and_a_matrix_the_sorted_variables():
    fun, first = lambda p: cost(np.array([p["a"], p["b"]])), Recorded(lambda p: p["a"])
    constraints = [NonlinearConstraint(first, -1, 3), LinearConstraint([1, 1], ub=2)]
    with pytest.warns(UserWarning, match="columns .* are a, b"):
        result = run(fun, {"b": 2, "a": 2}, constraints=constraints)
    assert len(first.points) == result.nfev and result.fun == run().fun


@pytest.mark.parametrize(("tol", "is_feasible"), [(None, False), (0.2, True)])
def test_an_equality_is_met_within_the_tolerance_or_the_run_is_no_success(tol, is_feasible):
    result = run(lambda x: zo.Outcome(cost(x), equalities=x[0] - 0.123), constraint_tol=tol)
    assert result.violation == abs(result.x[0] - 0.123)
    assert result.success == result.is_feasible == is_feasible
    if not is_feasible:
        assert result.violation == result.violations.min() and np.isinf(result.history).all()
        assert "No feasible point" in result.message


def test_only_a_feasible_point_reaches_the_target():
    result = run(target=3)
    assert result.stop_reason == "target" and result.nfev > 1 and 2 <= result.fun <= 3


@pytest.mark.parametrize("failure", [np.nan, zo.Outcome(0, np.nan), zo.Outcome(np.inf, [0, 0])])
def test_failures_may_come_before_the_constraints_are_known_and_none_is_paid_twice(failure):
    calls = itertools.count()
    result = run(lambda x: failure if next(calls) in (0, 1, 9) else simulate(x))
    assert result.num_nonfinite == 3 and result.success and result.fun >= 2
    assert len(np.unique(result.points, axis=0)) == result.nfev == next(calls)


def test_a_noisy_favourite_is_returned_only_if_it_was_feasible():
    assert run(optimizer=climber(is_noisy=True)).violation == 0
    never = run(lambda x: zo.Outcome(cost(x), 1), optimizer=climber(is_noisy=True))
    assert (never.success, never.violation) == (False, 1)


def test_empty_constraints_are_none():
    optimizer = climber(without=("takes_constraints",))
    assert run(lambda x: zo.Outcome(cost(x), [], np.empty(0)), optimizer=optimizer).fun == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": np.sum}, "LinearConstraint, NonlinearConstraint or dict"),
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "each of the 2 variables"),
        ({"constraints": LinearConstraint([1, 1], 0, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": NonlinearConstraint(np.sum, 1, 0)}, "above its ub"),
        ({"constraints": NonlinearConstraint(np.abs, 0, [1, 1, 1])}, "2 values"),
        ({"constraints": LinearConstraint(np.ones((501, 2)), 0, 1)}, "1002 constraints"),
        ({"fun": lambda x: zo.Outcome(0, np.zeros(1001))}, "1001 constraints"),
        ({"fun": lambda x: zo.Outcome(0, x[0] < 1)}, "True or False"),
        ({"fun": lambda x: zo.Outcome(0, x[x >= 2])}, "changed from"),
        ({"fun": simulate, "x0": np.zeros(101)}, "at most 100"),
        ({"fun": simulate, "optimizer": climber(without=("takes_constraints",))}, "no constraints"),
        ({"constraint_tol": -1}, "constraint_tol"),
    ],
)
def test_what_cannot_be_kept_to_is_refused(options, message):
    with pytest.raises(zo.InputError, match=message):
        run(**{"fun": cost} | options)


def test_scipy_is_told_of_a_violation():
    def solve(most):
        disc = {"type": "ineq", "fun": lambda x: most - x @ x}
        options = {"optimizer": climber(), "maxfev": 80}
        return optimize.minimize(
            cost, START, method=zo.scipy_method, constraints=disc, options=options
        )

    found, failed = solve(2), solve(-1)
    assert (found.success, found.maxcv) == (True, 0) and found.x @ found.x <= 2
    assert (failed.success, failed.status) == (False, 4) and failed.maxcv >= 1


@pytest.mark.parametrize("room", [1, 1e-7, -1])
def test_standard_errors_are_given_only_where_no_constraint_holds_the_fit(room):
    def residuals(p):
        return zo.Outcome(decay(p), p[1] - BEST[1] - room)

    fit = zo.least_squares(residuals, BEST, optimizer=climber(0, converges_after=1))
    if room == 1:
        np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-4)
    else:
        assert np.isnan(fit.standard_errors).all() and "constraint" in fit.not_known


def test_a_lower_but_infeasible_probe_of_the_jacobian_is_not_the_result():
    rate = BEST[1] - 1e-3
    scale, floor = np.polyfit(np.exp(-rate * T), Y, 1)
    start = np.array([scale, rate, floor])
    limit = NonlinearConstraint(lambda p: p[1], -np.inf, start[1] + 2e-6)
    fit = zo.least_squares(decay, start, optimizer=climber(0, converges_after=1), constraints=limit)
    assert fit.violations[fit.values.argmin()] > 1e-6
    assert fit.is_feasible and fit.x[1] == start[1]
