"""Which optimizer `minimize` uses when it is given none, and on how many points a step."""

import functools

from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.pretrained.loader import pretrained

_FEW_VARIABLES = 40
# Up to here a quadratic step still takes only milliseconds, and suits a scarce budget.
_SOME_VARIABLES = 64
_SCARCE = 10  # Evaluations for each variable.
_MOST_FITTED = 200  # A model of each residual saves so many evaluations that it is worth its time.
_LARGEST_BATCH = 20


@functools.cache  # Each file is read once.
def _shipped(name: str) -> Optimizer:
    """The quadratic optimizer's networks do not win on the test problems, so it runs without."""
    return pretrained(name, learned=name != "quadratic")


def default_optimizer(
    dimension: int, max_evals: int, has_residuals: bool, is_plain: bool
) -> Optimizer:
    """A problem `is_plain` if it has neither constraints nor discrete variables."""
    return _shipped(default_name(dimension, max_evals, has_residuals) if is_plain else "quadratic")


def default_name(dimension: int, max_evals: int, has_residuals: bool = False) -> str:
    if has_residuals and dimension <= _MOST_FITTED:
        return "quadratic"
    is_scarce = dimension <= _SOME_VARIABLES and max_evals <= _SCARCE * dimension
    return "quadratic" if dimension <= _FEW_VARIABLES or is_scarce else "general"


def batch_size(dimension: int) -> int:
    """For a function that takes batches: enough for a slope and a curvature along each variable."""
    return min(2 * dimension + 1, _LARGEST_BATCH)
