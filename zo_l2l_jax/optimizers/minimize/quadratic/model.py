"""A quadratic model of the points in memory, by Gaussian-process regression.

The function is taken for its Taylor series about the region's centre, with random coefficients.
Any constant and slope are equally likely. Seven more parts each have a variance, which is
fitted to the data as the search goes. So the model interpolates a quadratic exactly, discounts
far points where the function is not one, and averages where it is noisy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search, epsilon, norm, tiny

# The first four parts tie the points together. The others are an error of each point alone.
CURVATURE, ROUND_CURVATURE, AXIS_CURVATURE, CUBIC, FAR, OUTLIER, NOISE = range(7)
# A part's variance grows with these powers of the radius and of the values' unit.
_RADIUS_POWERS = np.array([4, 4, 4, 6, 8, 0, 0], np.float32)
_UNIT_POWERS = np.array([2, 2, 2, 2, 2, 0, 2], np.float32)
_USUAL_LOG_VARIANCES = np.array([0, 0, 0, -3, -6, -6, 0], np.float32)
_MAX_LOG_VARIANCES = np.array([12, 12, 12, 12, 12, 0, 12], np.float32)
_PULL = np.array([0.05] * 6 + [0], np.float32)  # Towards the usual values, at each step.


class Model(NamedTuple):
    """`value + unit * (gradient @ s + s @ hessian @ s / 2)` at the region's point `s`."""

    value: jax.Array
    unit: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    gradient_covariance: jax.Array
    variances: jax.Array  # Of the parts, in the model's unit.
    log_variances: jax.Array  # Refitted, and free of the radius and the unit.
    misses: jax.Array  # The error at each point, were it left out.
    steps: jax.Array  # The points, as `s`.
    to_axes: jax.Array  # Maps `s` to the variables, each in units of the region's width.
    inverse: jax.Array  # Of the regression's linear system, with its rows and columns scaled.
    scales: jax.Array


def fit(search: Search, from_offsets: jax.Array, controls: Controls) -> Model:
    """Fits the model. `from_offsets` maps an offset from the centre to `s`."""
    memory, region = search.memory, search.region
    rows, dimension = memory.points.shape
    used = memory.ages < jnp.inf
    steps = jnp.where(used[:, None], memory.points - region.centre, 0) @ from_offsets.T
    squares = jnp.sum(steps * steps, axis=1)
    unit, rises, has_failed = _scaled_rises(memory.values - region.value, squares, used)

    shift = _RADIUS_POWERS * jnp.log(region.radius) - _UNIT_POWERS * jnp.log(unit)
    pull = jnp.where(search.record.spent <= dimension + 2, _PULL > 0, _PULL)
    logs = search.log_variances + shift
    logs = jnp.clip(logs + pull * (_USUAL_LOG_VARIANCES - logs), -25, _MAX_LOG_VARIANCES)
    zero = jnp.zeros_like(unit)
    nudges = [zero] * 3 + [controls.cubic, controls.far, controls.outlier]
    variances = jnp.exp(logs + jnp.stack([*nudges, jnp.where(search.is_noisy, zero, -jnp.inf)]))

    to_axes = norm(from_offsets, 0)[:, None] * region.metric * region.radius
    own = jnp.stack([squares**4, rises**2, jnp.ones_like(rises)])
    errors = variances[FAR:] @ own + has_failed * rises**2
    inverse, scales = _invert(variances, steps, to_axes, errors, used)
    solution = scales * (inverse[:, :rows] @ (scales[:rows] * rises))
    weights, slope_scales = solution[:rows], scales[rows + 1 :]

    bends = _bends(steps, to_axes)
    along_bends, curved = weights @ bends, (steps.T * weights) @ steps
    hessian = 2 * (
        variances[CURVATURE] * curved
        + variances[ROUND_CURVATURE] * along_bends[0] * np.eye(dimension, dtype=np.float32)
        + (to_axes.T * (variances[AXIS_CURVATURE] * along_bends[1:])) @ to_axes
    )

    # MacKay's rule: what each part explains, against what its variance would let it explain.
    def by_part(curved: jax.Array, bent: jax.Array, cubic: jax.Array, each: jax.Array) -> jax.Array:
        shared = jnp.stack([curved, bent[0], bent[1:].sum(), cubic])
        return jnp.maximum(variances * jnp.concatenate([shared, own @ each]), 0)

    precision = scales[:rows, None] * inverse[:rows, :rows] * scales[:rows]
    diagonal, products = jnp.diagonal(precision), steps @ steps.T
    weighted = precision * products**2
    explained = by_part(
        jnp.sum(curved**2), along_bends**2, weights @ products**3 @ weights, weights**2
    )
    expected = by_part(
        jnp.sum(weighted @ jnp.ones(rows)),
        jnp.sum(precision @ bends * bends, axis=0),
        jnp.sum(weighted @ steps * steps),
        diagonal,
    )
    # A part that the data says little of follows the others.
    overall = jnp.where(_RADIUS_POWERS > 0, (explained.sum() + 1e-3) / (expected.sum() + 1e-3), 1)
    change = jnp.log((explained + 0.1 * overall) / (expected + 0.1))
    logs += 0.7 * jnp.where(jnp.isnan(change), 0, jnp.clip(change, -3, 3))
    return Model(
        region.value + unit * solution[rows],
        unit,
        solution[rows + 1 :],
        hessian,
        -slope_scales[:, None] * inverse[rows + 1 :, rows + 1 :] * slope_scales,
        variances,
        logs - shift,
        unit * weights / (diagonal + tiny(unit)),
        steps,
        to_axes,
        inverse,
        scales,
    )


def uncertainty(model: Model, steps: jax.Array) -> jax.Array:
    """The variance of the model's prediction at each step, in its unit."""
    variances, to_axes = model.variances, model.to_axes
    products = steps @ model.steps.T
    shared = _with_bends(variances, steps, to_axes) @ _bends(model.steps, to_axes).T
    shared += products**2 * (variances[CURVATURE] + variances[CUBIC] * products)
    known = jnp.concatenate([shared, jnp.ones_like(steps[:, :1]), steps], axis=1) * model.scales
    prior = _prior(variances, steps, to_axes) + variances[FAR] * jnp.sum(steps**2, axis=1) ** 4
    return prior - jnp.sum((known @ model.inverse) * known, axis=1)


def _bends(steps: jax.Array, to_axes: jax.Array) -> jax.Array:
    """The terms of the round curvature, and of that along each variable."""
    return jnp.concatenate([jnp.sum(steps**2, 1, keepdims=True), (steps @ to_axes.T) ** 2], axis=1)


def _with_bends(variances: jax.Array, steps: jax.Array, to_axes: jax.Array) -> jax.Array:
    """Those terms, each times its variance."""
    is_round = np.arange(1 + steps.shape[1]) == 0
    each = jnp.where(is_round, variances[ROUND_CURVATURE], variances[AXIS_CURVATURE])
    return _bends(steps, to_axes) * each


def _prior(variances: jax.Array, steps: jax.Array, to_axes: jax.Array) -> jax.Array:
    """The variance of the shared parts at each step, before any data."""
    squares = jnp.sum(steps**2, axis=1)
    bent = jnp.sum(_with_bends(variances, steps, to_axes) * _bends(steps, to_axes), axis=1)
    return squares**2 * (variances[CURVATURE] + variances[CUBIC] * squares) + bent


def _scaled_rises(
    rises: jax.Array, squares: jax.Array, used: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns how much the function varies across the region, and the rises in that unit.

    A failed point counts as a doubtful rise, which turns the model away from it.
    """
    has_failed = used & ~jnp.isfinite(rises)
    rises = jnp.where(used & ~has_failed, rises, 0)
    usual = jnp.sqrt(squares) + squares + tiny(squares)
    weights = jnp.where((squares > 1e-6) & (rises != 0), 1 / (1 + squares), 0)
    logs = jnp.log(jnp.abs(rises) / usual + tiny(rises))
    unit = jnp.exp(jnp.sum(weights * logs, where=weights > 0) / (weights.sum() + tiny(rises)))
    limit = epsilon(rises) ** -2
    return unit, jnp.where(has_failed, 2 * usual, jnp.clip(rises / unit, -limit, limit)), has_failed


def _invert(
    variances: jax.Array, steps: jax.Array, to_axes: jax.Array, errors: jax.Array, used: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Inverts the system for the weights, the constant and the slope. Returns its scales too.

    The blocks come from matrix products, which are fast even in code that is compiled hastily.
    """
    rows, extra = len(steps), steps.shape[1] + 1
    rounding = epsilon(steps) ** 0.83
    prior = _prior(variances, steps, to_axes)
    errors += rounding * prior + rounding**1.5
    row_scales = used * jax.lax.rsqrt(prior + errors + rounding**0.6)
    linear = jnp.concatenate([jnp.ones_like(steps[:, :1]), steps], axis=1)
    column_scales = jax.lax.rsqrt(row_scales**2 @ linear**2 + 1e-6)
    scales = jnp.concatenate([row_scales, column_scales])

    def padded(block: jax.Array) -> jax.Array:
        return jnp.pad(block, ((0, extra), (0, 0)))

    border = np.eye(rows + extra, extra, -rows, dtype=np.float32)
    left: list[Any] = [padded(_with_bends(variances, steps, to_axes)), padded(linear), border]
    right: list[Any] = [padded(_bends(steps, to_axes)), border, padded(linear)]
    products = padded(steps) @ padded(steps).T
    system = jnp.concatenate(left, axis=1) @ jnp.concatenate(right, axis=1).T
    system += products**2 * (variances[CURVATURE] + variances[CUBIC] * products)
    # The small corner keeps the system regular while there are too few points to fix a slope.
    diagonal = [errors * row_scales**2 + ~used, -(rounding**0.6) * column_scales**2]
    on_diagonal = np.eye(rows + extra, dtype=np.float32) * jnp.concatenate(diagonal)
    return jnp.linalg.inv(scales[:, None] * system * scales + on_diagonal), scales
