"""From a finished search to what is known of each parameter, on flat vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.minimization.fitting import covariance
from zo_l2l_jax.minimization.fitting.differences import Column, differentiate
from zo_l2l_jax.minimization.space import Space

# The first step, against a variable's size: near the cube root of float64's precision, which is
# best for central differences, or one that rises above a simulator's noise.
_FIRST_STEP, _FIRST_NOISY_STEP = 1e-5, 1e-2
_FINEST = 1e-7  # The search's default tolerance, with room to spare.
_ROUGH = 0.1  # A Jacobian with a column whose error is larger is not handed out.
_HOPELESS = 1e3  # A standard error this many times a parameter's size leaves it undetermined.


class Uncertainty(NamedTuple):
    """What is known beyond the best point. Its defaults say that nothing is."""

    not_known: str | None
    jacobian: np.ndarray | None = None
    covariance: np.ndarray | None = None
    degrees_of_freedom: int | None = None
    undetermined: tuple[int, ...] = ()
    at_bounds: tuple[int, ...] = ()


def measure(
    x: PyTree,
    residuals: np.ndarray,
    space: Space,
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    budget: int,
    *,
    loss: Loss,
    absolute_sigma: bool,
    is_noisy: bool,
) -> Uncertainty:
    """Spends at most `budget` evaluations around `x`. `differentiate` describes `evaluate`."""
    typed = [number for leaf in jax.tree.leaves(x) for number in np.ravel(np.asarray(leaf))]
    x, start, lower, upper, is_log = (flatten(tree, np.float64, np)[0] for tree in (x, *space[:4]))
    free = np.flatnonzero(lower < upper)
    if budget < 2 * len(free):
        return Uncertainty("No evaluations were left for the Jacobian. Raise max_evals.")
    eps = np.array([float(jax.dtypes.finfo(number.dtype).eps) for number in typed])
    # A variable that has ended near 0 says nothing of its scale, so its start has to.
    prior = np.where(is_log, 0, np.minimum(np.where(start == 0, 1, abs(start)), upper - lower))
    sizes, reach = np.maximum(abs(x), prior / 100), np.maximum(abs(x), prior)
    steps = sizes * np.maximum(_FIRST_NOISY_STEP if is_noisy else _FIRST_STEP, 3 * np.sqrt(eps))
    columns = [
        Column(typed[i], lower[i], upper[i], steps[i], reach[i] / 2, residuals) for i in free
    ]
    differentiate(columns, lambda indices, values: evaluate(free[indices], values), budget)

    resolution = sizes * np.maximum(_FINEST, 30 * eps)
    is_at_bound = (np.minimum(x - lower, upper - x) <= resolution) & (lower < upper)
    fit = covariance.Linearization(
        residuals,
        np.reshape([column.slope for column in columns], (len(free), len(residuals))).T,
        np.array([column.error for column in columns]),
        np.array([column.is_settled for column in columns], bool),
        is_at_bound[free],
        resolution[free],
    )
    jacobian = np.full((len(residuals), len(x)), np.nan)
    jacobian[:, free] = np.where(fit.errors < _ROUGH, fit.jacobian, np.nan)
    found = Uncertainty(None, jacobian, at_bounds=_indices(is_at_bound))
    try:
        fitted = covariance.estimate(fit, loss, absolute_sigma=absolute_sigma, is_noisy=is_noisy)
    except covariance.NotKnown as reason:
        return found._replace(not_known=str(reason))

    matrix, is_open = np.zeros((len(x), len(x))), np.zeros(len(x), bool)
    matrix[np.ix_(free, free)], is_open[free] = fitted.matrix, fitted.is_undetermined
    is_hopeless = np.sqrt(np.diag(matrix)) > np.minimum(_HOPELESS * reach, upper - lower)
    matrix[is_open | is_at_bound] = matrix[:, is_open | is_at_bound] = np.nan
    matrix[is_open, is_open] = np.inf
    if np.isnan(fitted.matrix).any():
        found = found._replace(not_known="There are too few residuals to estimate their scatter.")
    return found._replace(
        covariance=matrix,
        degrees_of_freedom=fitted.degrees_of_freedom,
        undetermined=_indices(is_open | is_hopeless),
    )


def _indices(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
