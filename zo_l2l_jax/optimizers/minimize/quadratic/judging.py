"""The first half of a step: what the new values say of the region, and which points to keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import noise_of_value
from zo_l2l_jax.optimizers.minimize.quadratic.knobs import K
from zo_l2l_jax.optimizers.minimize.quadratic.model import NOISE
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls, Params, controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    CHECK_NOISE,
    DESCEND,
    REPEAT,
    SUSPECT_NOISE,
    Answers,
    Memory,
    Record,
    Search,
    largest,
    norm,
    outputs,
    tiny,
)

_FLOAT32_ROUNDING = 2e-6  # Values that differ by less than this share of their size are not noisy.


def judge(
    params: Params | None, search: Search, answers: Answers, is_kept: jax.Array
) -> tuple[Search, Controls]:
    """Compares the first value with its prediction, and moves and resizes the region."""
    region, trial, record = search.region, search.trial, search.record
    count, dimension = search.points.shape
    values, is_fit = jnp.where(is_kept, answers.values, jnp.inf), region.residuals is not None
    descended, is_finite = trial.purpose == DESCEND, values[0] < jnp.inf
    gain = region.value - values[0]
    noise = jnp.where(
        search.is_noisy, noise_of_value(region, jnp.exp(search.log_variances[NOISE] / 2)), 0
    )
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
    if is_fit:
        control = Controls(*(K["c_" + name] + jnp.zeros_like(gain) for name in Controls._fields))

    # A failure of a model that lacks points says little about the radius.
    unsure = max(0.85 ** (2 * count / dimension**0.5), 0.5)
    on_failure = jnp.where(trial.is_sure, jnp.clip(trial.length, 0.05, 0.5), unsure)
    most, fewest = (K["grow"], K["shrink"]) if is_fit else (2.0, 0.5)
    growth = jnp.where(ratio > 0.7, most, 1.0)
    factor = jnp.where(
        has_failed,
        on_failure,
        jnp.clip(
            growth * trial.length * (K["keep"] if is_fit else 1),
            fewest,
            jnp.maximum(growth, 1) if is_fit else most,
        ),
    )
    factor = jnp.where(descended, factor * jnp.exp(control.radius / 2), 1)
    is_faint = search.is_noisy & (trial.signal < 10 * jnp.exp(control.signal))
    factor = jnp.where(is_faint, jnp.maximum(factor, 1 + 0.1 / (1 + region.radius / 10)), factor)
    factor = jnp.where(is_finite | ~is_kept[0], factor, jnp.where(descended, 0.5, 0.7))

    # Two points very close together that differ enough to explain the failures suggest noise.
    # Only the same point can prove it.
    least = record.error * jnp.maximum(1e-3, 300 * trial.length)
    differs = jnp.abs(gain) > jnp.maximum(least, _FLOAT32_ROUNDING * jnp.abs(values[0]))
    is_suspected = (trial.purpose == CHECK_NOISE) & differs & is_finite
    trial = trial._replace(purpose=jnp.where(is_suspected, SUSPECT_NOISE, trial.purpose))
    found_noise = (trial.purpose == REPEAT) & is_finite
    found_noise &= jnp.abs(gain) > _FLOAT32_ROUNDING * jnp.abs(values[0])
    noise_found = norm(outputs(answers)[0] - outputs(region))
    is_noisy = search.is_noisy | found_noise
    is_noise_part = found_noise & (np.arange(len(search.log_variances)) == NOISE)

    # Under noise only the model's own steps may move the centre, not a lucky draw.
    may_lead = jnp.where(np.arange(count) == 0, descended, False) | ~is_noisy
    (leader, residuals), value = lowest(
        (search.points, answers.residuals), jnp.where(may_lead, values, jnp.inf)
    )
    moved = region._replace(centre=leader, value=value, residuals=residuals)
    slack = noise * K["accept"] if is_fit else 0
    moves = value < region.value + slack
    fall = jnp.where(moves & search.is_noisy, jnp.log(value / region.value), 0)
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
    logs = jnp.where(is_noise_part, 2 * jnp.log(noise_found), search.log_variances)
    if is_fit:
        logs = logs.at[NOISE].add(K["nfollow"] * jnp.where(jnp.isfinite(fall), fall, 0))
    search = search._replace(
        region=region, trial=trial, record=record, is_noisy=is_noisy, log_variances=logs
    )
    return search, control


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
