"""The first half of a step: what the new values say of the region, and which points to keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import noise
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import noise_of_value
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls, Params, controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    DESCEND,
    Answers,
    Memory,
    Record,
    Search,
    largest,
    tiny,
)

# The textbook rules of a trust region (Conn, Gould and Toint): a step fails below the first share
# of its predicted gain, and the radius may double above the second.
_POOR, _GOOD = 0.1, 0.7
# The others were tuned on the development half of CUTEst.
_UNSURE_SHRINK = 0.85  # The failure of a model that lacks points says little about the radius.
_AFTER_NAN_STEP, _AFTER_NAN_PROBE = 0.5, 0.7


def judge(
    params: Params | None, search: Search, answers: Answers, is_kept: jax.Array
) -> tuple[Search, Controls]:
    """Compares the first value with its prediction, and moves and resizes the region."""
    region, trial, record = search.region, search.trial, search.record
    count, dimension = search.points.shape
    values = jnp.where(is_kept, answers.values, jnp.inf)
    descended, is_finite = trial.purpose == DESCEND, values[0] < jnp.inf
    gain, scatter = region.value - values[0], noise_of_value(search)
    ratio = (gain + scatter) / (trial.gain + scatter + tiny(gain))
    has_failed = descended & ~(ratio > _POOR)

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
    factor = _resizing(search, ratio, control)
    after_nan = jnp.where(descended, _AFTER_NAN_STEP, _AFTER_NAN_PROBE)
    factor = jnp.where(is_finite | ~is_kept[0], factor, after_nan)

    search = noise.tell(search, answers)
    # Under noise only the model's own steps may move the centre, not a lucky draw.
    may_lead = jnp.where(np.arange(count) == 0, descended, False) | ~search.is_noisy
    rows = search.points, answers.residuals
    (leader, residuals), value = lowest(rows, jnp.where(may_lead, values, jnp.inf))
    moved = region._replace(centre=leader, value=value, residuals=residuals)
    moves = value < region.value + search.rules.noise_allowance * scatter
    region = select(moves, moved, region)._replace(radius=region.radius * factor)
    record = Record(
        record.spent + is_kept.sum(),
        jnp.where(descended, has_failed * (record.failures + 1), record.failures),
        record.success_rate + 0.15 * descended * (~has_failed - record.success_rate),
        record.failure_rate + descended * (has_failed - record.failure_rate) / (20 + 3 * dimension),
        jnp.where(descended & is_finite, jnp.abs(gain - trial.gain), record.error),
        record.milestones,
        record.last_look,
        record.next_check,
    )
    return search._replace(region=region, record=record), control


def _resizing(search: Search, ratio: jax.Array, control: Controls) -> jax.Array:
    """The factor on the radius, given the ratio of the gain to its prediction."""
    trial, (count, dimension) = search.trial, search.points.shape
    unsure = max(_UNSURE_SHRINK ** (2 * count / dimension**0.5), 0.5)
    on_failure = jnp.where(trial.is_sure, jnp.clip(trial.length, 0.05, 0.5), unsure)
    on_success = jnp.clip(jnp.where(ratio > _GOOD, 2, 1) * trial.length, 0.5, 2)
    factor = jnp.where(ratio > _POOR, on_success, on_failure) * jnp.exp(control.radius / 2)
    factor = jnp.where(trial.purpose == DESCEND, factor, 1)
    is_faint = search.is_noisy & (
        trial.signal < search.rules.faint_signal * jnp.exp(control.signal)
    )
    growth = 1 + search.rules.faint_growth / (1 + search.region.radius / 10)
    return jnp.where(is_faint, jnp.maximum(factor, growth), factor)


def lowest(rows: Any, values: jax.Array) -> tuple[Any, jax.Array]:
    """The first row of a pytree with the lowest value, and that value."""
    row = 0 if len(values) == 1 else largest(values == values.min(), 1)[0]
    return jax.tree.map(lambda leaf: leaf[row], rows), values.min()


def remember(
    search: Search, answers: Answers, is_kept: jax.Array, from_offsets: jax.Array, control: Controls
) -> Memory:
    """Puts the new points in place of those that are oldest and farthest, but not the centre."""
    memory = search.memory
    squares = jnp.sum(((memory.points - search.region.centre) @ from_offsets.T) ** 2, axis=1)
    staleness = jnp.log1p(memory.ages) + jnp.exp(control.locality) * jnp.log(
        jnp.maximum(squares, 1)
    )
    is_centre = (squares == 0) & (memory.ages < jnp.inf)
    rows = largest(jnp.where(is_centre, -1, staleness), len(is_kept))
    ages = jnp.where(is_kept, 0, jnp.inf).astype(memory.ages.dtype)
    return jax.tree.map(
        lambda old, new: old.at[rows].set(new),
        memory._replace(ages=memory.ages + len(is_kept)),
        Memory(search.points, answers.values, ages, answers.residuals),
    )
