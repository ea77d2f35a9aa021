"""The covariance of fitted parameters, given only where the evidence supports it."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from zo_l2l_jax.core.losses import Loss

# A singular value counts once it is this many times what the Jacobian's errors alone would give.
_RESOLVED = 5
# Errors below this leave no doubt that an unresolved direction is the data's fault.
_ACCURATE = 1e-3
_ROUNDING = 1e-10  # No finite difference is trusted beyond this.
# Bates and Watts's relative offset: the distance to the minimum in standard errors. Noise in the
# evaluations gives an offset of up to 1 by itself.
_LARGEST_OFFSET, _LARGEST_NOISY_OFFSET = 0.3, 2.0


class NotKnown(Exception):
    """The standard errors cannot be given. The message is a sentence that says why."""


class Linearization(NamedTuple):
    """The residuals near a fit, as a function of the parameters that are free to vary.

    Attributes:
      residuals: those at the fit.
      jacobian: a column for each parameter.
      errors: the relative error of each column.
      is_settled: whether more evaluations would not have lowered that error.
      is_at_bound: whether each parameter lies at one of its bounds.
      resolution: the least change of each that the search can be expected to locate.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    errors: np.ndarray
    is_settled: np.ndarray
    is_at_bound: np.ndarray
    resolution: np.ndarray


class Covariance(NamedTuple):
    matrix: np.ndarray  # Its rows and columns mean nothing for a parameter that `is_undetermined`.
    is_undetermined: np.ndarray
    degrees_of_freedom: int


def estimate(fit: Linearization, loss: Loss, *, absolute_sigma: bool, is_noisy: bool) -> Covariance:
    """`s**2 inv(J.T J)` over the directions that the data determines, or raises `NotKnown`.

    Without `absolute_sigma`, `s**2` comes from the residuals, and is NaN if none are to spare.
    """
    count, size = fit.jacobian.shape
    lengths = norm(fit.jacobian, axis=0)
    scales = np.where(lengths > 0, lengths, 1)
    units, errors = fit.jacobian / scales, np.clip(fit.errors, _ROUNDING, 1)
    _, values, directions = np.linalg.svd(units, full_matrices=count < size)
    values, floors = np.pad(values, (0, size - len(values))), norm(directions * errors, axis=1)
    is_resolved = values > _RESOLVED * floors
    # Fewer residuals than parameters leave directions open, however exact the Jacobian.
    is_doubtful = ~is_resolved & (np.arange(size) < count)
    is_to_blame = abs(directions * errors) > floors[:, None] / 10
    if np.any(is_to_blame[is_doubtful] & ~fit.is_settled):
        raise NotKnown("The budget ended before the Jacobian was accurate enough. Raise max_evals.")
    if np.any(floors[is_doubtful] > _ACCURATE):
        raise NotKnown("The residuals are too noisy or too rough there for finite differences.")

    factor = directions[is_resolved].T / values[is_resolved]
    inverse = factor @ factor.T
    # The Jacobian's errors alone tilt an open direction by about its floor times the inverse.
    tilts = np.outer(floors[~is_resolved], np.sqrt(np.diag(inverse)))
    is_undetermined = np.any(abs(directions[~is_resolved]) > 3 * tilts + _ROUNDING, axis=0)

    psi, psi_slope = loss.influence(fit.residuals)
    freedom = count - int(is_resolved.sum())
    variance = 1.0 if absolute_sigma else psi @ psi / freedom if freedom else np.nan
    if freedom or absolute_sigma:
        gain, rank = _within_reach(units[:, ~fit.is_at_bound], errors[~fit.is_at_bound], psi)
        scatter = 1.0 if absolute_sigma else (psi @ psi - gain) / freedom
        limit = _LARGEST_NOISY_OFFSET if is_noisy else _LARGEST_OFFSET
        if gain > max(limit**2 * rank * scatter, norm(lengths * fit.resolution) ** 2):
            raise NotKnown("The search has not reached a minimum. Fit again from result.x.")
    if loss.name != "linear":
        variance = _for_robust_loss(psi, psi_slope, freedom)
    matrix = variance * inverse / np.outer(scales, scales)
    return Covariance(matrix, is_undetermined, freedom)


def _within_reach(units: np.ndarray, errors: np.ndarray, psi: np.ndarray) -> tuple[float, int]:
    """What a Gauss-Newton step would take off the sum of squares, and in how many directions."""
    left, values, directions = np.linalg.svd(units, full_matrices=False)
    is_resolved = values > _RESOLVED * norm(directions * errors, axis=1)
    return float(norm(psi @ left[:, is_resolved]) ** 2), int(is_resolved.sum())


def _for_robust_loss(psi: np.ndarray, slope: np.ndarray, freedom: int) -> float:
    """What stands for `s**2` in an M-estimate: Huber, Robust Statistics (1981), section 7.6."""
    if not freedom:
        return np.nan
    if slope.mean() <= 0:
        raise NotKnown("Most residuals count as outliers. Raise f_scale.")
    correction = 1 + (1 - freedom / len(psi)) * slope.var() / slope.mean() ** 2
    return correction**2 * (psi @ psi / freedom) / slope.mean() ** 2
