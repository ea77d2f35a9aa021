"""DFO-LS and SciPy's `least_squares`, with each of their options for scales and for noise.

Their tolerances are tightened, so that none stops while it could still gain.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.least_squares.problems import Problem, Residuals

# Takes the problem, the budget and a seed.
Solver = Callable[[Problem, int, int], Any]

_HUGE = 1e100  # Stands for NaN and infinity, which DFO-LS cannot take.


def _finite(residuals: Residuals) -> Residuals:
    return lambda x: np.clip(np.nan_to_num(residuals(x), nan=_HUGE), -_HUGE, _HUGE)


def _dfols(
    problem: Problem, budget: int, seed: int, *, scaled: bool = False, noisy: bool = False
) -> None:
    """DFO-LS scales only by bounds. Without them, `scaled` divides by the start, as users do."""
    import dfols

    lower, upper = (np.full(len(problem.x0), side) for side in (problem.lower, problem.upper))
    is_boxed = scaled and bool(np.isfinite([lower, upper]).all())
    unit = np.where(scaled and not is_boxed, np.where(problem.x0 == 0, 1, abs(problem.x0)), 1)
    x0, lower, upper = problem.x0 / unit, lower / unit, upper / unit
    # Its own first radius, which it refuses where the bounds are closer.
    radius = 0.1 if is_boxed else min(0.1 * max(abs(x0).max(), 1), (upper - lower).min() / 2)
    residuals = _finite(problem.residuals)
    np.random.seed(seed)
    dfols.solve(
        lambda x: residuals(x * unit),
        x0,
        bounds=(np.maximum(lower, -1e20), np.minimum(upper, 1e20)),
        rhobeg=radius,
        rhoend=1e-8 if noisy else 1e-12,  # Under noise it restarts from that radius.
        maxfun=budget,
        objfun_has_noise=noisy,
        scaling_within_bounds=is_boxed,
        user_params={"model.abs_tol": 0.0, "model.rel_tol": 0.0},
        do_logging=False,
    )


def _scipy(problem: Problem, budget: int, seed: int, **options: Any) -> None:
    bounds = (problem.lower, problem.upper)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    scipy.optimize.least_squares(
        _finite(problem.residuals), problem.x0, bounds=bounds, max_nfev=budget, **tight, **options
    )


PEERS: dict[str, Solver] = {
    "DFO-LS": _dfols,
    "DFO-LS, scaled": functools.partial(_dfols, scaled=True),
    "SciPy": _scipy,
    "SciPy, x_scale=jac": functools.partial(_scipy, x_scale="jac"),
}
NOISY_PEERS: dict[str, Solver] = {
    "DFO-LS": _dfols,
    "DFO-LS, objfun_has_noise": functools.partial(_dfols, noisy=True),
    "DFO-LS, objfun_has_noise, scaled": functools.partial(_dfols, noisy=True, scaled=True),
    "SciPy, x_scale=jac, diff_step=0.1": functools.partial(_scipy, x_scale="jac", diff_step=0.1),
}
