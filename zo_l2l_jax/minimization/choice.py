"""Which optimizer `minimize` uses when it is given none, and on how many points a step."""

import concurrent.futures
import functools
import os

from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.pretrained.loader import pretrained

_FEW_VARIABLES = 40
# Up to here a quadratic step still takes only milliseconds, and suits a scarce budget.
_SOME_VARIABLES = 64
_SCARCE = 10  # Evaluations for each variable.
_MOST_FITTED = 200  # A model of each residual saves so many evaluations that it is worth its time.
_LARGEST_BATCH = 20

_shipped = functools.cache(pretrained)  # Each file is read once.


def default_optimizer(dimension: int, max_evals: int, has_residuals: bool) -> Optimizer:
    return _shipped(default_name(dimension, max_evals, has_residuals))


def default_name(dimension: int, max_evals: int, has_residuals: bool = False) -> str:
    if has_residuals and dimension <= _MOST_FITTED:
        return "quadratic"
    is_scarce = dimension <= _SOME_VARIABLES and max_evals <= _SCARCE * dimension
    return "quadratic" if dimension <= _FEW_VARIABLES or is_scarce else "general"


def default_workers(
    dimension: int, executor: concurrent.futures.Executor | None, batched: bool
) -> int | None:
    """How many points can be evaluated at once. None leaves it to the optimizer."""
    if executor is not None:
        # The standard pools have no public name for their size.
        return getattr(executor, "_max_workers", None) or os.cpu_count()
    # Enough for a slope and a curvature along each variable.
    return min(2 * dimension + 1, _LARGEST_BATCH) if batched else None
