"""Where the general optimizer looks, and what it reads from the values.

A probe is a pair of queries ``x + u`` and ``x - u``. With the centre they fix a
parabola along ``u``. There are three kinds:

* an *axis* probe moves one variable, and so finds that variable's own scale;
* a *dense* probe moves every variable, and so averages over ripples and steps;
* the *path* probe follows the recent moves, and so runs along valleys.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.values import worst_for_nonfinite

AXIS, DENSE, PATH = range(3)
NUM_KINDS = 3
NUM_FREE = 8
"""The probes of a step that are shared out between the axis and dense kinds."""
NUM_PROBES = NUM_FREE + 1
NUM_POINTS = 2 + 2 * NUM_PROBES
"""The centre, the best point so far, and both ends of every probe."""

# Both leave room in float32 to add and multiply differences of values.
TINY, HUGE = 1e-35, 1e30


class Sampler(NamedTuple):
    """The distribution of the next probes."""

    codes: jax.Array  # Per variable: its turn in the low bits, noise above them.
    axis_cursor: jax.Array
    dense_cursor: jax.Array
    num_axis: jax.Array  # How many of the free probes are axis probes.
    log_radius: jax.Array  # Per kind.
    log_scale: jax.Array  # Per variable.
    log_jitter: jax.Array  # Per probe.
    path: jax.Array  # A decaying sum of the moves.


class Parabolas(NamedTuple):
    """Per probe, ``f(x + t u) - f(x) = slope * t + curvature * t**2 / 2``."""

    slope: jax.Array
    curvature: jax.Array
    blocked: jax.Array  # The share of the probe's two ends without a finite value.

    @property
    def size(self) -> jax.Array:
        """How strongly the objective answered. Never zero."""
        return jnp.abs(self.slope) + jnp.abs(self.curvature) + TINY

    @property
    def flat(self) -> jax.Array:
        """Whether the objective did not answer at all."""
        return (self.slope == 0) & (self.curvature == 0)

    @property
    def improved(self) -> jax.Array:
        """Whether one end is below the centre."""
        return jnp.abs(self.slope) > self.curvature / 2


def init_sampler(key: jax.Array, x: jax.Array, log_radius: jax.Array) -> Sampler:
    """Draws the order in which the variables of the vector `x` are visited."""
    order_key, noise_key, cursor_key = jax.random.split(key, 3)
    turns = jax.random.permutation(order_key, x.size).astype(jnp.uint32)
    noise = jax.random.bits(noise_key, x.shape, jnp.uint32)
    return Sampler(
        codes=turns | (noise << _num_turn_bits(x.size)),
        axis_cursor=jnp.zeros((), jnp.uint32),
        dense_cursor=jax.random.bits(cursor_key, (), jnp.uint32) << _num_turn_bits(x.size),
        num_axis=jnp.asarray(NUM_FREE // 2, jnp.uint32),
        log_radius=log_radius.astype(x.dtype),
        log_scale=jnp.zeros_like(x),
        log_jitter=jnp.zeros(NUM_PROBES, x.dtype),
        path=jnp.zeros_like(x),
    )


def probe_kinds(sampler: Sampler) -> jax.Array:
    """Returns the kind of each probe."""
    index = jnp.arange(NUM_PROBES, dtype=jnp.uint32)
    return jnp.where(index < sampler.num_axis, AXIS, jnp.where(index < NUM_FREE, DENSE, PATH))


def probed_axes(sampler: Sampler) -> jax.Array:
    """Returns a (probes, variables) mask of what each axis probe moves."""
    size = sampler.codes.size
    index = jnp.arange(NUM_PROBES, dtype=jnp.uint32)
    wanted = jnp.where(index < sampler.num_axis, (sampler.axis_cursor + index) % size, size)
    turns = sampler.codes & jnp.uint32(2 ** _num_turn_bits(size) - 1)
    return wanted[:, None] == turns[None, :]


def probe_directions(sampler: Sampler, step_size: jax.Array, shortest: jax.Array) -> jax.Array:
    """Returns the vectors ``u``, as rows. A variable moves by at least its `shortest`."""
    # The parity of `code & counter` walks through the rows of a Hadamard matrix, so
    # no dense probe repeats what an earlier one of its sweep has found. The codes'
    # noise flips the columns anew whenever the counter carries into the next sweep.
    counters = sampler.dense_cursor + jnp.arange(NUM_PROBES, dtype=jnp.uint32)[::-1] - 1
    odd = jax.lax.population_count(counters[:, None] & sampler.codes[None, :]) % 2 == 1

    radius, scale = jnp.exp(sampler.log_radius), step_size * jnp.exp(sampler.log_scale)
    axis = jnp.maximum(radius[AXIS] * scale, shortest)[None, :]
    dense = jnp.maximum(radius[DENSE] * scale, shortest)[None, :]

    kinds = probe_kinds(sampler)[:, None]
    directions = jnp.where(probed_axes(sampler), axis, 0)
    directions = jnp.where(kinds == DENSE, jnp.where(odd, dense, -dense), directions)
    directions = jnp.where(kinds == PATH, radius[PATH] * sampler.path[None, :], directions)
    return directions * jnp.exp(sampler.log_jitter)[:, None]


def advance_cursors(sampler: Sampler) -> Sampler:
    """Moves on to the axes and Hadamard rows that come next."""
    return sampler._replace(
        axis_cursor=(sampler.axis_cursor + sampler.num_axis) % sampler.codes.size,
        dense_cursor=sampler.dense_cursor + (NUM_FREE - sampler.num_axis),
    )


def fit_parabolas(values: jax.Array) -> Parabolas:
    """Reads one step's values. A value that is not finite counts as the worst seen."""
    finite = jnp.isfinite(values)
    values = worst_for_nonfinite(values)
    ahead, behind = jnp.clip(values[2:] - values[0], -HUGE, HUGE).reshape(2, NUM_PROBES)
    blocked = (~finite[2:]).reshape(2, NUM_PROBES).astype(values.dtype).mean(axis=0)
    return Parabolas((ahead - behind) / 2, ahead + behind, blocked)


def _num_turn_bits(size: int) -> int:
    return (size - 1).bit_length()
