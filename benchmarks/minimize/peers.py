"""Other libraries' minimizers, for problems with a start and bounds.

Each keeps its own default first step, and scales a finite box if it can. Its tolerances are
tightened, so that none stops while it could still gain, and each starts again when it does stop.
None is tuned further.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.minimize.s2mpj_problems import Problem

# Takes the problem, the budget and a seed. Returns the point that it recommends.
Solver = Callable[[Any, int, int], np.ndarray | None]

_HUGE = 1e100  # Stands for NaN and infinity where a solver cannot take them.
_GAIN = 1e-6  # A descent that lowers the best value by a smaller share has found nothing new.
_WIDE = 1e3  # Bounds further apart than this say nothing of a variable's scale.
_RESTART_RADIUS = 0.2  # A tenth of the scaled box, which is Py-BOBYQA's first radius.


class BudgetSpent(Exception):
    """Raised by an objective that is asked once too often."""


def restarted(
    descend: Callable[..., Any],
    rank: Callable[[Any], tuple[float, float]] = lambda value: (0, value),
) -> Solver:
    """Repeats `descend(problem, budget, is_first)` until the objective raises `BudgetSpent`.

    A descent that gained may have stalled, so the next starts from the best point. Otherwise it
    starts at random: anywhere between two bounds, and elsewhere around the best point. `rank`
    gives an answer's violation and value, by which the answers are ordered.
    """

    def solver(problem: Any, budget: int, seed: int) -> None:
        rng, width = np.random.default_rng(seed), problem.upper - problem.lower
        best, best_x = (np.inf, np.inf), problem.x0

        def fun(x: np.ndarray) -> Any:
            nonlocal best, best_x
            answer = problem.fun(x)
            if (found := rank(answer)) < best:
                best, best_x = found, np.clip(x, problem.lower, problem.upper)
            return answer

        start = problem.x0
        for count in itertools.count():
            before = best
            descend(problem._replace(fun=fun, x0=start), budget, count == 0)
            start = best_x
            if np.allclose(best, before, rtol=_GAIN, atol=_GAIN**2):
                near = best_x + np.maximum(np.abs(best_x), 1) * rng.normal(size=len(width))
                anywhere = problem.lower + width * rng.uniform(size=len(width))
                start = np.where(width < _WIDE, anywhere, near).clip(problem.lower, problem.upper)

    return solver


def is_boxed(problem: Any) -> bool:
    return bool(np.isfinite([problem.lower, problem.upper]).all())


def cobyqa_options(problem: Any, budget: int, is_first: bool) -> dict[str, Any]:
    """In a scaled box the default radius moves any start to a bound or to the middle."""
    radius = _RESTART_RADIUS if is_boxed(problem) and not is_first else 1.0
    return {"maxfev": budget, "initial_tr_radius": radius, "final_tr_radius": 1e-8}


def _finite(problem: Problem) -> Callable[[np.ndarray], float]:
    def fun(x: np.ndarray) -> float:
        value = problem.fun(x)
        return min(value, _HUGE) if np.isfinite(value) else _HUGE

    return fun


def _scipy(problem: Problem, budget: int, is_first: bool, *, method: str) -> None:
    options = {
        "COBYQA": cobyqa_options(problem, budget, is_first) | {"scale": True},
        "L-BFGS-B": {"maxfun": budget, "ftol": 1e-15, "gtol": 1e-10},
        "Nelder-Mead": {"maxfev": budget, "xatol": 1e-10, "fatol": 1e-15, "adaptive": True},
    }[method]
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
    fun = problem.fun if method == "COBYQA" else _finite(problem)
    scipy.optimize.minimize(fun, problem.x0, method=method, bounds=bounds, options=options)


def run_nlopt(solver: Any, problem: Any, budget: int) -> None:
    """Runs one of NLopt's solvers, which has its objective already."""
    import nlopt

    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    solver.set_xtol_rel(1e-8)
    solver.set_maxeval(budget)
    try:
        with contextlib.suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
            solver.optimize(problem.x0)
    except SystemError as error:  # At times it wraps what the objective has raised.
        raise error.__cause__ or error from None


def _bobyqa(problem: Problem, budget: int, is_first: bool) -> None:
    import nlopt

    fun = _finite(problem)
    solver = nlopt.opt(nlopt.LN_BOBYQA, len(problem.x0))
    solver.set_min_objective(lambda x, _: fun(x))
    run_nlopt(solver, problem, budget)


def _pybobyqa(problem: Problem, budget: int, is_first: bool, *, mode: str) -> None:
    """Its global mode insists on bounds, so it gets the 1e20 that it takes for none."""
    import pybobyqa

    options: dict[str, Any] = {mode: True, "scaling_within_bounds": is_boxed(problem)}
    if not is_boxed(problem):  # Its default, unless it would refuse that as wider than a range.
        default = 0.1 * max(np.abs(problem.x0).max(), 1)
        options["rhobeg"] = min(default, np.min(problem.upper - problem.lower) / 2)
    bounds = tuple(np.clip([problem.lower, problem.upper], -1e20, 1e20))
    with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
        pybobyqa.solve(
            _finite(problem), problem.x0, bounds=bounds, maxfun=budget, do_logging=False, **options
        )


def _cma(
    problem: Problem, budget: int, seed: int, *, surrogate: bool = False, diagonal: bool = False
) -> np.ndarray:
    """Doubles the population at each new start. Recommends the mean, as pycma does under noise."""
    import cma

    if len(problem.x0) == 1:  # pycma needs two variables, so the second is idle.
        doubled = Problem(lambda x: problem.fun(x[:1]), *(np.tile(each, 2) for each in problem[1:]))
        return _cma(doubled, budget, seed, surrogate=surrogate, diagonal=diagonal)[:1]
    width = problem.upper - problem.lower
    options: dict[str, Any] = {
        "seed": seed + 1,
        "verbose": -9,
        "verb_log": 0,
        "tolfun": 1e-15,
        "tolx": 1e-13,
    }
    options |= {"CMA_stds": np.minimum(width / 4, np.where(width < _WIDE, np.inf, 1))}
    options["CMA_diagonal"] = diagonal
    if np.isfinite([problem.lower, problem.upper]).any():
        options["bounds"] = [problem.lower, problem.upper]
    means = [problem.x0]
    with contextlib.suppress(BudgetSpent):
        (cma.fmin_lq_surr2 if surrogate else cma.fmin2)(
            _finite(problem),
            problem.x0,
            1.0,
            options,
            restarts=9,
            callback=lambda strategy: means.append(strategy.to_phenotype(strategy.mean)),
        )
    return means[-1]


PEERS: dict[str, Solver] = {
    "cobyqa": restarted(functools.partial(_scipy, method="COBYQA")),
    "bobyqa": restarted(_bobyqa),
    "lbfgsb": restarted(functools.partial(_scipy, method="L-BFGS-B")),
    "nelder_mead": restarted(functools.partial(_scipy, method="Nelder-Mead")),
    "cma": _cma,
    "lq_cma": functools.partial(_cma, surrogate=True),
    "pybobyqa": restarted(functools.partial(_pybobyqa, mode="seek_global_minimum")),
}
# These replace their namesakes where the values are noisy.
NOISY_PEERS = {"pybobyqa": restarted(functools.partial(_pybobyqa, mode="objfun_has_noise"))}
diagonal_cma = functools.partial(_cma, diagonal=True)
