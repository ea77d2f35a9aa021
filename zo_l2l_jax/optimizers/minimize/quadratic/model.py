"""A quadratic model of the points in memory, by Gaussian-process regression.

The outputs are a function's value or each of its residuals, and each constraint. They share the
points and the variances, so one linear system serves them all.

Each is taken for its Taylor series about the region's centre, with random coefficients.
Any constant and slope are equally likely. Seven more parts each have a variance, which is
fitted to the data as the search goes. So the model interpolates a quadratic exactly, discounts
far points where the function is not one, and averages where it is noisy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core import linalg
from zo_l2l_jax.optimizers.minimize.quadratic.answers import outputs
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm, tiny
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search

# The first four parts tie the points together. The next three are an error of each point alone.
# The last, which only a fit has, is the error of a Jacobian that was given in advance.
CURVATURE, ROUND_CURVATURE, AXIS_CURVATURE, CUBIC, FAR, OUTLIER, NOISE, PRIOR = range(8)
# A part's variance grows with these powers of the radius and of the outputs' unit.
_RADIUS_POWERS = np.array([4, 4, 4, 6, 8, 0, 0, 0], np.float32)
_UNIT_POWERS = np.array([2, 2, 2, 2, 2, 0, 2, 0], np.float32)
_MAX_LOG_VARIANCES = np.array([12, 12, 12, 12, 12, 0, 12, 12], np.float32)
_PULL = np.array([0.05] * 6 + [0, 1e-3], np.float32)  # Towards the usual values, at each step.
_MOST_SKEW = 30  # A constraint's variation is a mean, up to this many times the geometric one.
_SLACK_WEIGHT = 1e-4  # A constraint that cannot bind in the region has no say in the variances.


class Model(NamedTuple):
    """Each output at the region's point `s`, as `level + unit * rises(s)`."""

    level: jax.Array
    unit: jax.Array
    slopes: jax.Array  # Of the rises at the centre, with a column for each output.
    weights: jax.Array  # Of the points, likewise.
    slope_covariance: jax.Array
    variances: jax.Array  # Of the parts, in the model's unit and summed over the outputs.
    log_variances: jax.Array  # Refitted, and free of the radius and the unit.
    misses: jax.Array  # The errors at each point, were it left out.
    steps: jax.Array  # The points, as `s`.
    to_axes: jax.Array  # Maps `s` to the variables, each in units of the region's width.
    inverse: jax.Array  # Of the regression's linear system, with its rows and columns scaled.
    scales: jax.Array
    constraints: Any = None  # Their own `Model`, with a unit for each.

    def of_outputs(self, columns: slice, level: jax.Array, unit: jax.Array) -> "Model":
        slopes, weights = self.slopes[:, columns], self.weights[:, columns]
        return self._replace(level=level, unit=unit, slopes=slopes, weights=weights)

    def in_units(self, sizes: jax.Array) -> "Model":
        """With the unit of each output multiplied by its size."""
        slopes, weights = self.slopes / sizes, self.weights / sizes
        return self._replace(unit=self.unit * sizes, slopes=slopes, weights=weights)


def fit(
    search: Search, from_offsets: jax.Array, controls: Controls, jacobian: jax.Array | None = None
) -> Model:
    """Fits the model.

    Args:
      search: holds the points.
      from_offsets: maps an offset from the centre to `s`.
      controls: correct some variances.
      jacobian: what the residuals' Jacobian is expected to be, if that is known and not all 0.
    """
    memory, region = search.memory, search.region
    rows, dimension = memory.points.shape
    parts = slice(len(search.log_variances))
    used = memory.ages < jnp.inf
    steps = jnp.where(used[:, None], memory.points - region.centre, 0) @ from_offsets.T
    squares = jnp.sum(steps * steps, axis=1)
    expected_slopes = jnp.zeros((dimension, 1), steps.dtype)
    if jacobian is not None:
        expected_slopes = (jacobian @ region.metric).T * region.radius
    expected_size = jnp.sqrt(jnp.sum(expected_slopes**2) / dimension)
    unit, rises, has_failed = _scaled_rises(search, squares, expected_size)
    own_columns = slice(rises.shape[1])
    if search.merit is not None:
        constraint_units, shares, constraint_rises = _constraint_rises(search, squares, has_failed)
        rises = jnp.concatenate([rises, shares * constraint_rises], axis=1)
    sizes = jnp.sum(rises**2, axis=1)

    shift = _RADIUS_POWERS[parts] * jnp.log(region.radius) - _UNIT_POWERS[parts] * jnp.log(unit)
    is_new = search.record.spent <= dimension + 2
    pull = jnp.where(is_new, _PULL[parts] > 0, _PULL[parts])
    logs = search.log_variances + shift
    usual = jnp.array(search.rules.log_variances, logs.dtype)
    logs = jnp.clip(logs + pull * (usual - logs), -25, _MAX_LOG_VARIANCES[parts])
    zero = jnp.zeros_like(unit)
    nudges = [zero] * 3 + [controls.cubic, controls.far, controls.outlier]
    nudges += [jnp.where(search.is_noisy, zero, -jnp.inf), zero]
    variances = jnp.exp(logs + jnp.stack(nudges[parts]))

    slope_precision = zero
    if jacobian is not None:
        expected_slopes = jnp.pad(expected_slopes, ((0, 0), (0, rises.shape[1] - len(jacobian))))
        rises -= steps @ expected_slopes / unit
        slope_precision = jnp.where(
            expected_size > 0, (unit / expected_size) ** 2 / variances[PRIOR], 0
        )
    to_axes = norm(from_offsets, 0)[:, None] * region.metric * region.radius
    own = jnp.stack([squares**4, sizes, jnp.ones_like(sizes)])
    errors = variances[FAR:PRIOR] @ own + has_failed * sizes
    inverse, scales = _invert(variances, steps, to_axes, errors, used, slope_precision)
    solution = scales[:, None] * (inverse[:, :rows] @ (scales[:rows, None] * rises))
    weights, slopes, slope_scales = solution[:rows], solution[rows + 1 :], scales[rows + 1 :]
    slope_covariance = -slope_scales[:, None] * inverse[rows + 1 :, rows + 1 :] * slope_scales

    # MacKay's rule: what each part explains, against what its variance would let it explain.
    bends, products = _bends(steps, to_axes), steps @ steps.T

    def by_part(pairs: jax.Array, of_prior: jax.Array) -> jax.Array:
        curved, bent = pairs * products**2, jnp.sum(pairs @ bends * bends, axis=0)
        shared = [jnp.sum(curved @ jnp.ones(rows)), bent[0], bent[1:].sum()]
        shared.append(jnp.sum(curved @ steps * steps))
        sums = jnp.concatenate([jnp.stack(shared), own @ jnp.diagonal(pairs)])
        return jnp.maximum(jnp.append(variances[:PRIOR] * sums, of_prior)[parts], 0)

    precision = scales[:rows, None] * inverse[:rows, :rows] * scales[:rows]
    explained = by_part(weights @ weights.T, slope_precision * jnp.sum(slopes**2))
    unknown = slope_precision * jnp.trace(slope_covariance)
    expected = by_part(precision, jnp.where(slope_precision > 0, dimension - unknown, 0))
    # A part that the data says little of follows the others.
    overall = (explained.sum() + 1e-3) / (expected.sum() + 1e-3)
    overall = jnp.where(_RADIUS_POWERS[parts] > 0, overall, 1)
    change = jnp.log((explained + 0.1 * overall) / (expected + 0.1))
    logs += 0.7 * jnp.where(jnp.isnan(change), 0, jnp.clip(change, -3, 3))
    model = Model(
        outputs(region) + unit * solution[rows, own_columns],
        unit,
        slopes + expected_slopes / unit,
        weights,
        slope_covariance,
        variances,
        logs - shift,
        unit * weights[:, own_columns] / (jnp.diagonal(precision)[:, None] + tiny(unit)),
        steps,
        to_axes,
        inverse,
        scales,
    )
    if search.merit is None:
        return model
    others = slice(own_columns.stop, None)
    constraints = model.of_outputs(others, region.constraints, constraint_units / shares)
    model = model.of_outputs(own_columns, model.level, unit)
    return model._replace(constraints=constraints.in_units(shares))


def hessian(model: Model, multipliers: jax.Array, step: jax.Array | None = None) -> jax.Array:
    """The Hessian of `rises @ multipliers` at a step, by default at the centre."""
    variances, steps, to_axes = model.variances, model.steps, model.to_axes
    weights = model.weights @ multipliers
    cubic = 0 if step is None else 3 * variances[CUBIC] * (steps @ step)
    along_bends = weights @ _bends(steps, to_axes)
    return 2 * (
        (steps.T * (weights * (variances[CURVATURE] + cubic))) @ steps
        + variances[ROUND_CURVATURE] * along_bends[0] * np.eye(len(to_axes), dtype=np.float32)
        + (to_axes.T * (variances[AXIS_CURVATURE] * along_bends[1:])) @ to_axes
    )


def linearized(model: Model, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rises at `step` and their slopes there."""
    bent = _with_bends(model.variances, model.steps, model.to_axes)
    products, along_axes = model.steps @ step, model.to_axes @ step
    curvature, cubic = model.variances[CURVATURE], model.variances[CUBIC]
    covariances = _covariances(model, step[None])[0]
    gradients = 2 * (bent[:, :1] * step + (bent[:, 1:] * along_axes) @ model.to_axes)
    gradients += (products * (2 * curvature + 3 * cubic * products))[:, None] * model.steps
    return (
        step @ model.slopes + covariances @ model.weights,
        model.slopes + gradients.T @ model.weights,
    )


def uncertainty(
    model: Model, steps: jax.Array, awaited: jax.Array | None = None, is_awaited: Any = None
) -> jax.Array:
    """The variance of the model's prediction at each step, in its unit.

    With `awaited` steps, it is the variance that will be left once their values are known.
    """
    variances, count = model.variances, len(steps)
    if awaited is not None:
        steps = jnp.concatenate([steps, awaited * is_awaited[:, None]])
    shared = _covariances(model, steps)
    known = jnp.concatenate([shared, jnp.ones_like(steps[:, :1]), steps], axis=1) * model.scales
    far = variances[FAR] * jnp.sum(steps**2, axis=1) ** 4
    explained = known @ model.inverse
    own = _prior(variances, steps, model.to_axes) + far - jnp.sum(explained * known, axis=1)
    if awaited is None:
        return own
    links = _covariances(model._replace(steps=steps[count:]), steps) - explained @ known[count:].T
    links *= is_awaited
    errors = far[count:] + epsilon(own) ** 0.5 * jnp.abs(own[count:]) + tiny(own) + ~is_awaited
    among = links[count:] * is_awaited[:, None] + errors * np.eye(len(errors), dtype=np.float32)
    return own[:count] - jnp.sum(links[:count] @ linalg.inverse(among) * links[:count], axis=1)


def _covariances(model: Model, steps: jax.Array) -> jax.Array:
    """Of the shared parts, between each step and each point in memory."""
    variances, to_axes = model.variances, model.to_axes
    products = steps @ model.steps.T
    shared = _with_bends(variances, steps, to_axes) @ _bends(model.steps, to_axes).T
    return shared + products**2 * (variances[CURVATURE] + variances[CUBIC] * products)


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
    search: Search, squares: jax.Array, expected_size: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns how much the outputs vary across the region, and their rises in that unit.

    A failed point counts as a doubtful rise of the objective, which turns the model away from it.
    """
    memory, region = search.memory, search.region
    used = memory.ages < jnp.inf
    has_failed = used & ~jnp.isfinite(memory.values - region.value)
    rises = jnp.where((used & ~has_failed)[:, None], outputs(memory) - outputs(region), 0)
    if region.residuals is None:
        sizes, uphill = jnp.abs(rises[:, 0]), jnp.ones_like(rises[0])
    else:
        sizes, uphill = jnp.linalg.norm(rises, axis=1), region.residuals / norm(region.residuals)
    unit, is_felt = _variation(sizes, squares)
    unit = jnp.where(~is_felt & (expected_size > 0), expected_size, unit)
    limit = epsilon(rises) ** -2
    rises = jnp.clip(rises / unit, -limit, limit)
    return (
        unit,
        jnp.where(has_failed[:, None], 2 * _usual_rise(squares)[:, None] * uphill, rises),
        has_failed,
    )


def _variation(sizes: jax.Array, squares: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The typical size of a rise across the region, and whether there was any. If not it is 1.

    It is a geometric mean, which one huge value does not upset.
    """
    weights = jnp.where((squares > 1e-6) & (sizes != 0), 1 / (1 + squares), 0)
    logs = jnp.log(sizes / _usual_rise(squares) + tiny(sizes))
    mean = jnp.sum(weights * logs, where=weights > 0) / (weights.sum() + tiny(sizes))
    return jnp.exp(mean), weights.sum() > 0


def _usual_rise(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(squares) + squares + tiny(squares)


def _constraint_rises(
    search: Search, squares: jax.Array, has_failed: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each constraint's variation, its share in the variances, and its rises in that variation."""
    memory, levels = search.memory, search.region.constraints
    is_known = (memory.ages < jnp.inf) & ~has_failed
    rises = jnp.where(is_known[:, None], memory.constraints - levels, 0)
    sizes = jnp.where(jnp.abs(rises) > 1e3 * epsilon(rises) * jnp.abs(levels), jnp.abs(rises), 0)
    units, is_felt = jax.vmap(_variation, (1, None))(sizes, squares)
    weights = is_known / (1 + squares) ** 2 + tiny(squares)
    means = (weights / _usual_rise(jnp.maximum(squares, 1e-12))) @ sizes / weights.sum()
    units = jnp.minimum(means, _MOST_SKEW * units)
    units = jnp.where(is_felt, units, 1 + jnp.abs(levels))
    may_bind = search.merit.is_equality | (levels > -len(search.best) * units)
    shares = jnp.where(may_bind, jnp.maximum(may_bind.sum(), 1) ** -0.5, _SLACK_WEIGHT)
    limit = epsilon(rises) ** -2
    return units, shares.astype(rises.dtype), jnp.clip(rises / units, -limit, limit)


def _invert(
    variances: jax.Array,
    steps: jax.Array,
    to_axes: jax.Array,
    errors: jax.Array,
    used: jax.Array,
    slope_precision: jax.Array,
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
    precisions = slope_precision * (np.arange(extra) > 0)
    column_scales = jax.lax.rsqrt(row_scales**2 @ linear**2 + precisions + 1e-6)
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
    diagonal = [errors * row_scales**2 + ~used, -(rounding**0.6 + precisions) * column_scales**2]
    on_diagonal = np.eye(rows + extra, dtype=np.float32) * jnp.concatenate(diagonal)
    return linalg.inverse(scales[:, None] * system * scales + on_diagonal), scales
