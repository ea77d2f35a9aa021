"""Other libraries' minimizers for problems with constraints. Each restarts while budget is left."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.minimize.constrained_problems import (
    FEASIBILITY,
    ConstrainedProblem,
    Linear,
    violation,
)
from benchmarks.minimize.peers import Solver, cobyqa_options, is_boxed, restarted, run_nlopt
from zo_l2l_jax.core.outcome import Outcome

_BARRIER = 1e30  # Stands for NaN and infinity, as it does inside COBYQA.


def _rank(outcome: Outcome) -> tuple[float, float]:
    missed = violation(outcome)
    return (0.0, outcome.value) if missed <= FEASIBILITY else (missed, 0.0)


def _flat(problem: ConstrainedProblem) -> Callable[[np.ndarray], np.ndarray]:
    """The value, the inequalities and the equalities as one finite vector."""

    def outputs(x: np.ndarray) -> np.ndarray:
        value, *rows = problem.fun(x)
        return np.fmin(np.concatenate([[value], *rows]), _BARRIER).clip(-_BARRIER)

    return outputs


def _cobyqa(problem: ConstrainedProblem, budget: int, is_first: bool) -> None:
    """Scales a finite box to [-1, 1], and is told the coefficients of linear constraints.

    SciPy 1.17 calls the constraints again at points that it has evaluated, but only up to rounding.
    Those calls are free here. With `scale=True` it makes them at the wrong points, which is why
    the scaling is done outside it.
    """
    lower, upper, size = problem.lower, problem.upper, len(problem.x0)
    middle, half = np.zeros(size), np.ones(size)
    if is_boxed(problem):
        middle, half = (upper + lower) / 2, (upper - lower) / 2
    outputs, points, known = _flat(problem), [], {}

    def value(z: np.ndarray) -> float:
        points.append(np.array(z))
        known[z.tobytes()] = outputs(middle + half * z)
        return known[z.tobytes()][0]

    def rows(z: np.ndarray) -> np.ndarray:
        if z.tobytes() not in known:
            nearest = points[np.argmin(np.abs(np.array(points) - z).max(axis=1))]
            known[z.tobytes()] = known[nearest.tobytes()]
        return known[z.tobytes()][1:]

    floor = np.where(problem.is_equality, 0, -np.inf)
    none = Linear(np.zeros(len(floor), bool), np.zeros((0, size)), np.zeros(0))
    is_linear, matrix, offset = problem.linear or none
    constraints: list[Any] = []
    if is_linear.any():
        limit = -offset - matrix @ middle
        constraints += [
            scipy.optimize.LinearConstraint(matrix * half, floor[is_linear] + limit, limit)
        ]
    if not is_linear.all():
        constraints += [
            scipy.optimize.NonlinearConstraint(lambda z: rows(z)[~is_linear], floor[~is_linear], 0)
        ]
    with contextlib.suppress(np.linalg.LinAlgError):
        scipy.optimize.minimize(
            value,
            (problem.x0 - middle) / half,
            method="COBYQA",
            bounds=scipy.optimize.Bounds((lower - middle) / half, (upper - middle) / half),
            constraints=constraints,
            options=cobyqa_options(problem, budget, is_first),
        )


def _scipy(problem: ConstrainedProblem, method: str, options: dict[str, Any]) -> None:
    outputs, is_equality = _flat(problem), problem.is_equality
    kinds = [("ineq", -1, ~is_equality), ("eq", 1, is_equality)]
    if is_equality.sum() > len(problem.x0):  # SLSQP refuses so many, but takes them as pairs.
        kinds[1:] = [("ineq", sign, is_equality) for sign in (-1, 1)]
    constraints = [
        {"type": kind, "fun": lambda x, sign=sign, rows=rows: sign * outputs(x)[1:][rows]}
        for kind, sign, rows in kinds
        if rows.any()
    ]
    scipy.optimize.minimize(
        lambda x: outputs(x)[0],
        problem.x0,
        method=method,
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options=options,
    )


def _slsqp(problem: ConstrainedProblem, budget: int, is_first: bool) -> None:
    """The finite differences of the objective and of the constraints share their points."""
    _scipy(problem, "SLSQP", {"maxiter": budget, "ftol": 1e-9})


def _cobyla(problem: ConstrainedProblem, budget: int, is_first: bool) -> None:
    _scipy(problem, "COBYLA", {"maxiter": budget, "tol": 1e-8})


def _nlopt_cobyla(problem: ConstrainedProblem, budget: int, is_first: bool) -> None:
    """Powell's original. It takes a tenth of the time of SciPy's, and solves fewer problems."""
    import nlopt

    outputs, is_equality = _flat(problem), problem.is_equality

    def fill(result: np.ndarray, x: np.ndarray, _: Any) -> None:
        rows = outputs(x)[1:]
        result[:] = np.append(rows, -rows[is_equality])

    solver = nlopt.opt(nlopt.LN_COBYLA, len(problem.x0))
    solver.set_min_objective(lambda x, _: outputs(x)[0])
    solver.add_inequality_mconstraint(fill, np.zeros(len(is_equality) + is_equality.sum()))
    run_nlopt(solver, problem, budget)


CONSTRAINED_PEERS: dict[str, Solver] = {
    "cobyqa": restarted(_cobyqa, _rank),
    "cobyla": restarted(_cobyla, _rank),
    "nlopt_cobyla": restarted(_nlopt_cobyla, _rank),
    "slsqp": restarted(_slsqp, _rank),
}
