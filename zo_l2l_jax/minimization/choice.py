"""Which optimizer `minimize` uses when it is given none, and on how many points a step."""

import functools

import jax
import numpy as np

from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.pretrained.format import Weights
from zo_l2l_jax.pretrained.loader import optimizer_weights, pretrained

_FEW_VARIABLES = 40
# Up to here a quadratic step still takes only milliseconds, and suits a scarce budget.
_SOME_VARIABLES = 64
_SCARCE = 10  # Evaluations for each variable.
_MOST_FITTED = 200  # A model of each residual saves so many evaluations that it is worth its time.
_LARGEST_BATCH = 20


_HAND_SET = "quadratic"  # Its networks do not win on the test problems, so it runs without them.


@functools.cache  # Each file is read once.
def _shipped(name: str) -> Optimizer:
    return pretrained(name, learned=name != _HAND_SET)


def default_weights(name: str) -> Weights:
    """Those of a shipped minimizer as `minimize` runs it. A network of zeros corrects nothing."""
    weights = optimizer_weights(name)
    if name != _HAND_SET:
        return weights
    return weights._replace(params=jax.tree.map(np.zeros_like, weights.params))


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
