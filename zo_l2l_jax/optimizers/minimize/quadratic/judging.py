"""The first half of a step: what the new values say of the region, and which points to keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import noise
from zo_l2l_jax.optimizers.minimize.quadratic.answers import (
    Answers,
    Arrival,
    merit_of,
    violation_of,
)
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, largest, norm, tiny
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import noise_of_value
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls, Params, controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import DESCEND, Memory, Record, Search

# The textbook rules of a trust region (Conn, Gould and Toint): a step fails below the first share
# of its predicted gain, and the radius may double above the second.
_POOR, _GOOD = 0.1, 0.7
# The others were tuned on the development half of CUTEst.
_UNSURE_SHRINK = 0.85  # The failure of a model that lacks points says little about the radius.
_AFTER_NAN_STEP, _AFTER_NAN_PROBE = 0.5, 0.7
_AFTER_DRIFT = 4.0  # On the penalties, when an infeasible centre moves to a worse violation.


def judge(
    params: Params | None, search: Search, answers: Answers, is_kept: jax.Array, arrival: Arrival
) -> tuple[Search, Controls]:
    """Compares the first value with its prediction, and moves and resizes the region."""
    region, trial, record = search.region, search.trial, search.record
    count, dimension = search.points.shape
    values = jnp.where(is_kept, merit_of(search, answers), jnp.inf)
    level = merit_of(search, region)
    descended, is_finite = trial.purpose == DESCEND, values[0] < jnp.inf
    gain = (level if arrival.base is None else arrival.base) - values[0]
    scatter = noise_of_value(search)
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
    factor = _resizing(search, ratio, control, count + jnp.sum(arrival.is_waiting))
    after_nan = jnp.where(descended, _AFTER_NAN_STEP, _AFTER_NAN_PROBE)
    factor = arrival.resizing(jnp.where(is_finite | ~is_kept[0], factor, after_nan))

    search = noise.tell(search, answers)
    # Under noise only the model's own steps may move the centre, not a lucky draw.
    may_lead = jnp.where(np.arange(count) == 0, descended, False) | ~search.is_noisy
    rows = search.points, answers
    (leader, (value, residuals, constraints)), least = lowest(
        rows, jnp.where(may_lead, values, jnp.inf)
    )
    moved = region._replace(
        centre=leader, value=value, residuals=residuals, constraints=constraints
    )
    moves = least < level + search.rules.noise_allowance * scatter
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
    if search.merit is not None:
        drifts = violation_of(search, region) > violation_of(search, search.region)
        drifts &= violation_of(search, search.region) > 0
        penalties = search.merit.penalties * jnp.where(drifts, _AFTER_DRIFT, 1)
        search = search._replace(merit=search.merit._replace(penalties=penalties))
    return search._replace(region=region, record=record), control


def _resizing(search: Search, ratio: jax.Array, control: Controls, count: jax.Array) -> jax.Array:
    """The factor on the radius, given the gain over its prediction and the points under way."""
    trial, dimension = search.trial, len(search.best)
    unsure = jnp.maximum(_UNSURE_SHRINK ** (2 * count.astype(ratio.dtype) / dimension**0.5), 0.5)
    on_failure = jnp.where(trial.is_sure, jnp.clip(trial.length, 0.05, 0.5), unsure)
    on_success = jnp.clip(jnp.where(ratio > _GOOD, 2, 1) * trial.length, 0.5, 2)
    factor = jnp.where(ratio > _POOR, on_success, on_failure) * jnp.exp(control.radius / 2)
    factor = jnp.where(trial.purpose == DESCEND, factor, 1)
    is_faint = search.is_noisy & (
        trial.signal < search.rules.faint_signal * jnp.exp(control.signal)
    )
    growth = 1 + search.rules.faint_growth / (1 + search.region.radius / 10)
    return jnp.where(is_faint, jnp.maximum(factor, growth), factor)


def with_best(search: Search, before: Search, answers: Answers) -> Search:
    """The best point is the lowest of those that violate least.

    Under noise it is the last feasible one that the model moved to.
    """
    values, violations = answers.values, violation_of(search, answers)
    rows = search.points, values, violations
    new, _ = lowest(rows, jnp.where(violations == violations.min(), values, jnp.inf))
    old = search.best, search.best_value, 0 if search.merit is None else search.merit.best_violation
    is_better = jnp.where(new[2] == old[2], new[1] < old[1], new[2] < old[2])
    has_moved = jnp.any(search.region.centre != before.region.centre) & (
        values[0] < search.finds.value
    )
    best, value, violation = select(
        jnp.where(search.is_noisy, has_moved & (violations[0] <= old[2]), is_better),
        select(search.is_noisy, tuple(leaf[0] for leaf in rows), new),
        old,
    )
    first = jnp.where(search.finds.first_value < jnp.inf, search.finds.first_value, values.min())
    return search._replace(
        best=best,
        best_value=value,
        finds=search.finds._replace(first_value=first),
        merit=search.merit and search.merit._replace(best_violation=violation),
    )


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
    memory = memory._replace(ages=memory.ages + is_kept.sum())
    ages = jnp.zeros_like(answers.values)

    def put(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.at[jnp.where(is_kept, rows, len(old))].set(new, mode="drop")

    return jax.tree.map(put, memory, Memory(search.points, answers.values, ages, *answers[1:]))


def closed_in(search: Search, from_offsets: jax.Array) -> jax.Array:
    """The factor on the radius that fits it to the points that the caller has given."""
    memory, needed = search.memory, min(2 * len(search.best) + 2, len(search.memory.ages))
    distances = norm((memory.points - search.region.centre) @ from_offsets.T, 1)
    distances = jnp.where(memory.ages < jnp.inf, distances, jnp.inf)
    is_untried = (search.record.success_rate == 0) & (search.record.failure_rate == 0)
    farthest = distances[largest(-distances, needed)[-1]]
    return jnp.where(is_untried & (farthest > epsilon(farthest)), jnp.minimum(farthest, 1), 1)
