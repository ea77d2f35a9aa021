"""The first half of a step: what the new values say of the region, and which points to keep."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.minimize.quadratic.model import NOISE
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls, Params, controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    CHECK_NOISE,
    DESCEND,
    Memory,
    Record,
    Search,
    largest,
    tiny,
)

_FLOAT32_ROUNDING = 2e-6  # Values that differ by less than this share of their size are not noisy.


def judge(params: Params | None, search: Search, values: jax.Array) -> tuple[Search, Controls]:
    """Compares the first value with its prediction, and moves and resizes the region."""
    region, trial, record = search.region, search.trial, search.record
    count, dimension = search.points.shape
    descended, is_finite = trial.purpose == DESCEND, values[0] < jnp.inf
    gain = region.value - values[0]
    noise = jnp.where(search.is_noisy, jnp.exp(search.log_variances[NOISE] / 2), 0)
    ratio = (gain + noise) / (trial.gain + noise + tiny(gain))
    has_failed = descended & ~(ratio > 0.1)

    outcome = [
        descended,
        has_failed,
        descended * jnp.arcsinh(ratio) / 2,
        record.failures / 3,
        2 * record.success_rate - 1,
        search.is_noisy,
        jnp.log((record.spent + 1) / (5 * dimension)) / 2,
        np.log(np.clip(dimension, 2, 8) / 5),  # Within the range that training covers.
    ]
    control = controls(params, jnp.concatenate([trial.features, jnp.array(outcome, gain.dtype)]))

    # A failure of a model that lacks points says little about the radius.
    unsure = max(0.85 ** (2 * count / dimension**0.5), 0.5)
    on_failure = jnp.where(trial.is_sure, jnp.clip(trial.length, 0.05, 0.5), unsure)
    growth = jnp.where(ratio > 0.7, 2.0, 1.0)
    factor = jnp.where(has_failed, on_failure, jnp.clip(growth * trial.length, 0.5, 2))
    factor = jnp.where(descended, factor * jnp.exp(control.radius / 2), 1)
    is_faint = search.is_noisy & (trial.signal < 10 * jnp.exp(control.signal))
    factor = jnp.where(is_faint, jnp.maximum(factor, 1 + 0.1 / (1 + region.radius / 10)), factor)
    factor = jnp.where(is_finite, factor, jnp.where(descended, 0.5, 0.7))

    # Two points so close together differ only by noise. It matters if it explains the failures.
    least = record.error * jnp.maximum(1e-3, 300 * trial.length)
    differs = jnp.abs(gain) > jnp.maximum(least, _FLOAT32_ROUNDING * jnp.abs(values[0]))
    found_noise = (trial.purpose == CHECK_NOISE) & differs
    is_noisy = search.is_noisy | found_noise
    is_noise_part = found_noise & (np.arange(len(search.log_variances)) == NOISE)

    # Under noise only the model's own steps may move the centre, not a lucky draw.
    may_lead = jnp.where(np.arange(count) == 0, descended, False) | ~is_noisy
    leader, value = lowest(search.points, jnp.where(may_lead, values, jnp.inf))
    region = region._replace(
        centre=jnp.where(value < region.value, leader, region.centre),
        value=jnp.minimum(value, region.value),
        radius=region.radius * factor,
    )
    record = Record(
        record.spent + count,
        jnp.where(descended, has_failed * (record.failures + 1), record.failures),
        record.success_rate + 0.15 * descended * (~has_failed - record.success_rate),
        record.failure_rate + descended * (has_failed - record.failure_rate) / (20 + 3 * dimension),
        jnp.where(descended & is_finite, jnp.abs(gain - trial.gain), record.error),
        record.milestones,
        record.last_look,
        record.next_check,
    )
    logs = jnp.where(is_noise_part, 2 * jnp.log(jnp.abs(gain)), search.log_variances)
    search = search._replace(region=region, record=record, is_noisy=is_noisy, log_variances=logs)
    return search, control


def lowest(points: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first point with the lowest value, and that value."""
    if len(values) == 1:
        return points[0], values[0]
    return points[largest(values == values.min(), 1)[0]], values.min()


def remember(
    search: Search, values: jax.Array, from_offsets: jax.Array, control: Controls
) -> Memory:
    """Puts the new points in place of those that are oldest and farthest, but not the centre."""
    memory = search.memory
    squares = jnp.sum(((memory.points - search.region.centre) @ from_offsets.T) ** 2, axis=1)
    staleness = jnp.log1p(memory.ages) + jnp.exp(control.locality) * jnp.log(
        jnp.maximum(squares, 1)
    )
    is_centre = (squares == 0) & (memory.ages < jnp.inf)
    rows = largest(jnp.where(is_centre, -1, staleness), len(values))
    return Memory(
        memory.points.at[rows].set(search.points),
        memory.values.at[rows].set(values),
        (memory.ages + len(values)).at[rows].set(0),
    )
