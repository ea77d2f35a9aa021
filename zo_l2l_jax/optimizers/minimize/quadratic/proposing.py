"""The second half of a step: where the model says to evaluate next."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import model as models
from zo_l2l_jax.optimizers.minimize.quadratic import noise
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Arrival, violation_of
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, largest, norm
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import Forecast
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.model import CUBIC, CURVATURE, NOISE, OUTLIER, Model
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import DESCEND, EXPLORE, Region, Search, Trial

# The shares were tuned on the development half of CUTEst.
_SHORTEST_STEP = 1e-3  # In radii. A shorter one would teach the model nothing.
# The model is in doubt if its slope's error exceeds the first share of its curved parts, and its
# error in the region exceeds the second share of the gain.
_SLOPE_ERROR, _GAIN_ERROR = 0.3, 0.1
_FLATTEST = 0.01  # Of the mean curvature: no direction is stretched as if it were flatter.
_CONDITION_POWER = -0.64  # Of the precision: the region's axes differ by at most 1e10 in float64.
_ON_BOUND = 1e-8  # In radii.
_ANOTHER_STEP = 0.3  # A step waits for a pending one that is within this share of its length.


def propose(
    search: Search,
    model: Model,
    forecast: Forecast,
    from_offsets: jax.Array,
    control: Controls,
    draws: jax.Array,
    limits: Limits,
    is_bounded: bool,
    arrival: Arrival,
) -> Search:
    """Chooses the next points, and bends the region towards the model's level sets."""
    region, record, rules = search.region, search.record, search.rules
    count, gain, length = len(search.points), forecast.gain, norm(forecast.step)
    probes, error = _probes(search, model, from_offsets, control, draws, limits, arrival)
    doubts = _doubts(model, forecast.error(error) / jnp.abs(gain))
    doubt = doubts.min() - 2 * control.doubt

    noise_level, size = jnp.sqrt(model.variances[NOISE]), jnp.abs(region.value) / forecast.unit
    is_long = (length > _SHORTEST_STEP) | (gain > rules.large_gain * size)
    is_futile = ~(is_long & (gain > 4 * epsilon(gain) * size))
    is_futile &= ~(forecast.restores & (violation_of(search, region) > 0))
    is_drowned = gain < forecast.error(noise_level) * jnp.exp(control.worth)
    allowed = jnp.where(record.failures > 0, rules.doubt_after_failure, rules.doubt_after_success)
    needs_points = (search.trial.purpose == DESCEND) & ((doubt > allowed) | is_drowned)
    explores = search.is_starting | is_futile | (needs_points & (count == 1))
    if arrival.waiting is not None:
        apart = norm((arrival.waiting - region.centre) @ from_offsets.T - forecast.step, 1)
        explores |= jnp.any(arrival.is_step & (apart < _ANOTHER_STEP * length))
    first = jnp.where(explores, probes[-1], region.radius * region.metric @ forecast.step)
    points = region.centre + jnp.concatenate([first[None], probes[:-1]])
    if is_bounded:  # A step that ends on a bound must not miss it by rounding.
        for bound in (limits.lower, limits.upper):
            points = jnp.where(jnp.abs(points - bound) < _ON_BOUND * region.radius, bound, points)

    metric, log_condition = _bent_metric(search, forecast, from_offsets, control)
    signal = forecast.signal / noise_level
    features = [
        doubts[0] / 3,
        doubts[1] / 4 - 1,
        jnp.log(length) / 2 + 0.5,
        jnp.log(gain) / 4,
        jnp.log(model.variances[CUBIC] / model.variances[CURVATURE]) / 6 + 0.5,
        jnp.log(model.variances[OUTLIER]) / 6 + 1,
        forecast.curvatures[0] / jnp.abs(forecast.curvatures).max(),
        log_condition / 2 - 1,
        search.is_noisy * (jnp.log(signal) / 2 - 1),
    ]
    purpose = jnp.where(explores, EXPLORE, DESCEND).astype(gain.dtype)
    is_sure = doubt < rules.doubt_after_failure
    shrink = arrival.resizing(jnp.where(is_futile & ~search.is_starting, rules.futile_shrink, 1))
    proposed = search._replace(
        points=points,
        log_variances=model.log_variances,
        region=_denoised(search, model, forecast)._replace(
            radius=shrink * region.radius, metric=metric
        ),
        trial=Trial(purpose, gain * forecast.unit, length, is_sure, signal, jnp.stack(features)),
    )
    if search.merit is not None:
        penalties = jnp.where(jnp.isfinite(forecast.penalties), forecast.penalties, 0)
        proposed = proposed._replace(merit=search.merit._replace(penalties=penalties))
    if limits.grid is None:  # On a grid, no point is evaluated twice.
        proposed = noise.ask(search, proposed, probes[0], limits)
    return proposed._replace(points=limits.nearest(proposed.points))


def _probes(
    search: Search,
    model: Model,
    from_offsets: jax.Array,
    control: Controls,
    draws: jax.Array,
    limits: Limits,
    arrival: Arrival,
) -> tuple[jax.Array, jax.Array]:
    """The offsets that would improve the model most, and its error at the first.

    The candidates lie where its slope is least known, or anywhere.
    """
    region, (count, dimension) = search.region, search.points.shape
    covariance = model.slope_covariance
    covariance += 1e-9 * norm(covariance) * np.eye(dimension, dtype=np.float32)
    directions = jnp.concatenate([covariance, -covariance, draws])
    # A probe that is made again goes the other way, in case the last one met a wall.
    sides = (1 - 2 * (search.scales.retries % 2)) * (search.plan.sides if search.plan else 1)
    directions *= jnp.where(search.is_starting, sides, 1)
    reach = jnp.where(search.is_starting, search.rules.first_probe, search.rules.probe)
    reach = jnp.exp(control.reach / 2) * jnp.where(search.is_noisy, 1, reach)
    steps = directions * reach / norm(directions, 1)[:, None]
    room = limits.lower - region.centre, limits.upper - region.centre
    offsets = jnp.clip(steps @ (region.radius * region.metric).T, *room)
    if limits.grid is not None:
        offsets = limits.nearest(region.centre + offsets) - region.centre
    now = variances = models.uncertainty(model, offsets @ from_offsets.T)
    if arrival.waiting is not None:
        awaited = (arrival.waiting - region.centre) @ from_offsets.T
        variances = models.uncertainty(model, offsets @ from_offsets.T, awaited, arrival.is_waiting)
    # Ties go to the earlier candidate, and a descent begins along the axes.
    order = np.arange(len(offsets), dtype=np.float32) / dimension
    preference = jnp.where(search.is_starting & (order >= 2), 0.1, 1 - 1e-3 * order)
    chosen = offsets[largest(variances * preference, count)]
    return chosen, jnp.sqrt(jnp.maximum(now.max(), 0))


def _doubts(model: Model, error_per_gain: jax.Array) -> jax.Array:
    """The logs of the slope's error and of the gain's, each over what is tolerable."""
    dimension = len(model.slopes)
    slope_error = jnp.sqrt(norm(model.slope_covariance) / dimension**0.5)
    at_unit_step = np.array([1, 0, 1 / dimension, 1, 1, 1, 1], np.float32)
    curved = jnp.sqrt(at_unit_step @ model.variances[: models.PRIOR])
    return jnp.log(jnp.stack([slope_error / curved / _SLOPE_ERROR, error_per_gain / _GAIN_ERROR]))


def _bent_metric(
    search: Search, forecast: Forecast, from_offsets: jax.Array, control: Controls
) -> tuple[jax.Array, jax.Array]:
    """The metric, moved towards `|H|^(-1/2)`, and the log of the Hessian's condition."""
    region, (count, dimension), axes = search.region, search.points.shape, forecast.axes
    sizes = jnp.abs(forecast.curvatures)
    floor = _FLATTEST * jnp.exp(2 * control.metric_floor) * (sizes.mean() + norm(forecast.gradient))
    logs = jnp.log(sizes + floor)
    rate = jnp.minimum(count**0.5 / dimension * jnp.exp(control.metric_rate), 1)
    stretches = jnp.exp(rate * ~search.is_starting / 2 * (logs.mean() - logs))
    metric = region.metric @ (axes * stretches) @ axes.T
    condition = norm(metric) * norm(from_offsets) * region.radius
    is_sound = condition < epsilon(metric) ** _CONDITION_POWER
    return jnp.where(is_sound, metric, region.metric), logs.max() - logs.min()


def _denoised(search: Search, model: Model, forecast: Forecast) -> Region:
    """Under noise, the region with the model's estimates at its centre."""
    region = search.region
    residuals = None if region.residuals is None else model.level
    estimated = region._replace(value=forecast.value, residuals=residuals)
    return select(search.is_noisy & jnp.isfinite(forecast.value), estimated, region)
