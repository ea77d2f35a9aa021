"""What the general optimizer's network is shown.

Every feature is a ratio of differences of values, so none depends on the objective's
scale or offset. Running averages stand in for a recurrent state: they behave the same
in a run of any length, which a learned recurrence would have to be taught.

The bare numbers in a feature only shift and scale its usual range to about [-1, 1].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.general.probes import (
    AXIS,
    DENSE,
    NUM_KINDS,
    TINY,
    Parabolas,
    Sampler,
    probe_kinds,
)

NUM_PROBE_FEATURES = 7
NUM_RUN_FEATURES = 32

_NUM_SHAPE_FEATURES = 5
_PROBES_REMEMBERED = (24.0, 24.0, 5.0)  # Per kind.
_STEPS_REMEMBERED = 6.0
# Shares of a probe's response below which a curvature or a slope is not told from zero. They keep
# the logarithms of a straight line, and of the bottom of a parabola, from swamping the averages.
LEAST_CURVATURE, _LEAST_SLOPE = 0.05, 1e-3
# A move to the bottom of a parabola keeps half of its first-order promise. Aiming at less lets the
# moves overshoot a little, as in over-relaxation.
_PROMISE_KEPT = 0.3
_LONGEST_LAG = 1e3  # In responses of a probe. The feature has saturated long before.


class Memory(NamedTuple):
    """Running averages. All but `outcome` have one row for each kind of probe."""

    num_seen: jax.Array
    log_curvature: jax.Array
    log_gain: jax.Array  # The decrease that a probe's parabola promises.
    shape: jax.Array  # The first probe features.
    outcome: jax.Array


class Outcome(NamedTuple):
    """How the last move turned out. Each number lies in [-1, 1]."""

    shortfall: jax.Array  # Positive when a longer move would have been better.
    lag: jax.Array  # How far the centre is behind the best point.
    behind: jax.Array  # Whether it is behind at all.
    flat: jax.Array  # The share of probes that saw no change.


def init_memory(dtype: jnp.dtype) -> Memory:
    """Returns the memory of a run that has not begun."""
    return Memory(
        num_seen=jnp.zeros(NUM_KINDS, dtype),
        log_curvature=jnp.zeros(NUM_KINDS, dtype),
        log_gain=jnp.zeros(NUM_KINDS, dtype),
        shape=jnp.zeros((NUM_KINDS, _NUM_SHAPE_FEATURES), dtype),
        outcome=jnp.zeros(len(Outcome._fields), dtype),
    )


def observe(
    memory: Memory, sampler: Sampler, parabolas: Parabolas, outcome: Outcome
) -> tuple[Memory, jax.Array, jax.Array]:
    """Takes in one step.

    Returns:
      The new memory; each probe's features; and each probe's stiffness, the log of its
      curvature over the usual one of its kind.
    """
    slope, curvature, size = parabolas.slope, parabolas.curvature, parabolas.size
    members = (probe_kinds(sampler)[None, :] == jnp.arange(NUM_KINDS)[:, None]) & ~parabolas.flat[
        None, :
    ]
    members = members.astype(size.dtype)
    count = jnp.minimum(
        memory.num_seen + members.sum(axis=1), jnp.array(_PROBES_REMEMBERED, size.dtype)
    )
    weights = members / jnp.maximum(count, 1)[:, None]

    def average(old: jax.Array, new: jax.Array) -> jax.Array:
        return old + jnp.sum(weights * (new[None, :] - old[:, None]), axis=1)

    log_curvature = jnp.log(jnp.abs(curvature) + LEAST_CURVATURE * size) - 2 * sampler.log_jitter
    usual = average(memory.log_curvature, log_curvature)
    stiffness = jnp.sum(members * (log_curvature[None, :] - usual[:, None]), axis=0)
    steepness = jnp.log(jnp.abs(slope) / size + _LEAST_SLOPE)
    shape = [
        2 * parabolas.improved.astype(size.dtype) - 1,
        curvature / size,
        slope / size,
        1 + steepness / 2,
        jnp.tanh(jnp.abs(stiffness)),
    ]
    memory = Memory(
        num_seen=count,
        log_curvature=usual,
        log_gain=average(memory.log_gain, jnp.log(size) + 2 * steepness),
        shape=jax.vmap(average, in_axes=(1, 0), out_axes=1)(memory.shape, jnp.stack(shape)),
        outcome=memory.outcome + (jnp.stack(outcome) - memory.outcome) / _STEPS_REMEMBERED,
    )
    features = [*shape, jnp.tanh(stiffness / 2), sampler.log_jitter]
    return memory, jnp.stack(features, axis=1), stiffness


def judge_move(
    parabolas: Parabolas, lag: jax.Array, change: jax.Array, expected_change: jax.Array
) -> Outcome:
    """Compares the last move with what its slopes promised.

    Args:
      parabolas: This step's probes.
      lag: The centre's value minus that of the best earlier point.
      change: The centre's value minus that of the last centre.
      expected_change: The first-order forecast of `change`, or 0 when there is none.
    """
    kept = -change / (jnp.abs(expected_change) + TINY)
    relative_lag = jnp.clip(lag / parabolas.size.mean(), -_LONGEST_LAG, _LONGEST_LAG)
    return Outcome(
        shortfall=jnp.where(expected_change != 0, jnp.tanh(kept - _PROMISE_KEPT), 0),
        lag=jnp.tanh(jnp.arcsinh(relative_lag) / 2),
        behind=jnp.sign(lag),
        flat=parabolas.flat.astype(lag.dtype).mean(),
    )


def run_features(
    memory: Memory,
    sampler: Sampler,
    outcome: Outcome,
    log_damping: jax.Array,
    progress: jax.Array,
    budget: jax.Array,
) -> jax.Array:
    """Describes the run as a whole, given the share `progress` of `budget` is spent."""
    size = sampler.codes.size
    log_size = jnp.log(jnp.asarray(size, progress.dtype))
    log_radius = sampler.log_radius
    # On a quadratic, a dense probe curves as much as all the axis probes together.
    per_radius = memory.log_curvature - 2 * log_radius
    roughness = per_radius[AXIS] + log_size - per_radius[DENSE]
    gain_ratio = memory.log_gain[AXIS] - memory.log_gain[DENSE]
    comparable = (memory.num_seen[AXIS] > 0) & (memory.num_seen[DENSE] > 0)
    evals_left = (1 - progress) * budget
    scalars = [
        2 * progress - 1,
        2 * progress**6,
        jnp.tanh(jnp.log(evals_left / size + 0.1) / 2 - 1),
        jnp.tanh(log_size / 2 - 2),
        jnp.tanh(log_damping),
        jnp.where(comparable, jnp.tanh(roughness / 2), 0),
        jnp.where(comparable, jnp.tanh(gain_ratio / 3), 0),
        jnp.tanh((log_radius[AXIS] - log_radius[DENSE] - log_size / 2) / 2),
        jnp.tanh(sampler.log_scale.std()),
        outcome.shortfall,
        outcome.lag,
        outcome.behind,
    ]
    # The sign of a slope means something along the path only.
    shape = jnp.delete(memory.shape.ravel(), slice(2, 2 * _NUM_SHAPE_FEATURES, _NUM_SHAPE_FEATURES))
    return jnp.concatenate([jnp.stack(scalars), jnp.tanh(log_radius / 3), shape, memory.outcome])
