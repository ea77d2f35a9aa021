"""The second half of a step: where the model says to evaluate next."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import model as models
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import Forecast
from zo_l2l_jax.optimizers.minimize.quadratic.knobs import K
from zo_l2l_jax.optimizers.minimize.quadratic.model import NOISE, Model
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    CHECK_NOISE,
    DESCEND,
    EXPLORE,
    REPEAT,
    SUSPECT_NOISE,
    Limits,
    Search,
    Trial,
    epsilon,
    largest,
    norm,
)


def propose(
    search: Search,
    model: Model,
    forecast: Forecast,
    from_offsets: jax.Array,
    control: Controls,
    draws: jax.Array,
    limits: Limits,
    is_bounded: bool,
) -> Search:
    """Chooses the next points, and bends the region towards the model's level sets."""
    region, record = search.region, search.record
    count, dimension = search.points.shape
    to_offsets = region.radius * region.metric
    lower, upper = limits.lower - region.centre, limits.upper - region.centre
    step, gain, curvatures, axes = forecast.step, forecast.gain, forecast.curvatures, forecast.axes
    length, is_fit = norm(step), region.residuals is not None

    # The candidates for improving the model lie where its slope is least known, or anywhere.
    is_starting = record.spent <= dimension
    covariance = model.slope_covariance
    covariance += 1e-9 * norm(covariance) * np.eye(dimension, dtype=np.float32)
    directions = jnp.concatenate([covariance, -covariance, draws])
    # A probe that is made again goes the other way, in case the last one met a wall.
    directions *= jnp.where(is_starting, 1 - 2 * (search.scales.retries % 2), 1)
    reach = jnp.exp(control.reach / 2)
    if is_fit:
        reach = jnp.where(is_starting, K["probe"], jnp.where(search.is_noisy, 1, reach))
    directions *= reach / norm(directions, 1)[:, None]
    offsets = jnp.clip(directions @ to_offsets.T, lower, upper)
    variances = models.uncertainty(model, offsets @ from_offsets.T)
    order = np.arange(len(offsets), dtype=np.float32) / dimension
    preference = jnp.where(is_starting & (order >= 2), 0.1, 1 - 1e-3 * order)
    probes = offsets[largest(variances * preference, count)]

    noise = jnp.sqrt(model.variances[NOISE])
    spread = forecast.spread(jnp.sqrt(jnp.maximum(variances.max(), 0)))
    slope_spread = jnp.sqrt(norm(covariance) / dimension**0.5)
    usual = jnp.sqrt(
        np.array([1, 0, 1 / dimension, 1, 1, 1, 1], np.float32) @ model.variances[: models.PRIOR]
    )
    doubts = jnp.log(jnp.stack([slope_spread / (0.3 * usual), spread / (0.1 * jnp.abs(gain))]))
    doubt = doubts.min() - 2 * control.doubt
    descended = search.trial.purpose == DESCEND
    has_failed = descended & (record.failures > 0)
    is_long = length > 1e-3
    if is_fit:
        is_long |= gain * forecast.unit > K["big"] * region.value
    is_futile = ~(is_long & (gain * forecast.unit > 4 * epsilon(gain) * jnp.abs(region.value)))
    is_drowned = gain < forecast.spread(noise) * jnp.exp(control.worth)
    needs_points = descended & (
        (doubt > jnp.where(has_failed, 0, K["sure"] if is_fit else 4)) | is_drowned
    )
    explores = is_starting | is_futile | (needs_points & (count == 1))
    checks = (
        has_failed
        & (record.failures >= (K["checks"] if is_fit else 2))
        & (record.spent >= record.next_check)
    )
    checks &= ~search.is_noisy & (region.radius > 1e3 * limits.tol)
    twin = jnp.maximum(1e-6, limits.tol / region.radius)
    first = jnp.where(explores, probes[-1], to_offsets @ step)
    first = jnp.where(checks, twin * probes[0], first)
    points = region.centre + jnp.concatenate([first[None], probes[:-1]])
    if is_bounded:  # A step that ends on a bound must not miss it by rounding.
        for bound in (limits.lower, limits.upper):
            points = jnp.where(jnp.abs(points - bound) < 1e-11 * region.radius, bound, points)
    repeats = search.trial.purpose == SUSPECT_NOISE
    points = points.at[0].set(jnp.where(repeats, region.centre, points[0]))

    sizes = jnp.abs(curvatures)
    slope = norm(forecast.gradient)
    logs = jnp.log(sizes + 0.01 * jnp.exp(2 * control.metric_floor) * (sizes.mean() + slope))
    rate = jnp.minimum(count**0.5 / dimension * jnp.exp(control.metric_rate), 1) * ~is_starting
    metric = region.metric @ (axes * jnp.exp(rate / 2 * (logs.mean() - logs))) @ axes.T
    is_sound = norm(metric) * norm(from_offsets) * region.radius < epsilon(gain) ** -0.64
    signal = (jnp.sqrt(sizes.mean() / 2) if is_fit else slope + sizes.mean() / 2) / noise
    radius = region.radius * jnp.where(is_futile & ~is_starting, 0.3, 1)
    features = [
        doubts[0] / 3,
        doubts[1] / 4 - 1,
        jnp.log(length) / 2 + 0.5,
        jnp.log(gain) / 4,
        jnp.log(model.variances[models.CUBIC] / model.variances[models.CURVATURE]) / 6 + 0.5,
        jnp.log(model.variances[models.OUTLIER]) / 6 + 1,
        curvatures[0] / sizes.max(),
        (logs.max() - logs.min()) / 2 - 1,
        search.is_noisy * (jnp.log(signal) / 2 - 1),
    ]
    purpose = jnp.where(checks, CHECK_NOISE, jnp.where(explores, EXPLORE, DESCEND))
    purpose = jnp.where(repeats, REPEAT, purpose)
    estimates = forecast.value, model.level if is_fit else None
    is_estimated = search.is_noisy & jnp.isfinite(forecast.value)
    value, residuals = select(is_estimated, estimates, (region.value, region.residuals))
    return search._replace(
        points=jnp.clip(points, limits.lower, limits.upper),
        log_variances=model.log_variances,
        region=region._replace(
            value=value,
            residuals=residuals,
            radius=radius,
            metric=jnp.where(is_sound, metric, region.metric),
        ),
        trial=Trial(
            purpose.astype(gain.dtype),
            gain * forecast.unit,
            jnp.where(checks, twin, length),
            doubt < 0,
            signal,
            jnp.stack(features),
        ),
        record=record._replace(next_check=jnp.where(checks, 3 * record.spent, record.next_check)),
    )
