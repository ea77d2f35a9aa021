"""A record of the batches that were asked for, whose size does not depend on the variables.

A point is remembered by a fingerprint of its coordinates, and a batch by the few numbers that
drew its probes. A value is kept as a sum of terms, so that float32 holds all digits of a float64.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.sharding import vary_like
from zo_l2l_jax.optimizers.minimize.general.probes import HUGE, NUM_POINTS, Sampler

NUM_TERMS = 3
# The finalizer of Appleby's MurmurHash3, and 2^32 over the golden ratio.
_MULTIPLIERS, _GOLDEN = (0x85EBCA6B, 0xC2B2AE35), 0x9E3779B9


class Batch(NamedTuple):
    """One `ask`. The record has a leading axis of slots, which are used in turn."""

    draw: Sampler  # Without what it holds for each variable.
    step: jax.Array  # How many steps had been taken.
    expected_change: jax.Array  # Of the centre's value, since the batch before.
    weight: jax.Array  # The share of its centre that no retreat has undone since.
    is_open: jax.Array
    fingerprints: jax.Array
    is_told: jax.Array
    terms: jax.Array


class Batches(NamedTuple):
    """The latest batches."""

    slots: Batch
    last: jax.Array  # The slot of the last `ask`.
    is_idle: jax.Array  # No batch is open. Where that is a constant, `ask` compiles to less.
    is_alone: jax.Array  # The last batch overlaps no other, so its step is an ordinary one.
    best_terms: jax.Array  # The value at the best point.
    knows_best: jax.Array  # Whether that is so. A state of an earlier release kept no value.

    def at(self, slot: jax.Array) -> Batch:
        return jax.tree.map(lambda rows: rows[slot], self.slots)

    def with_slots(self, **fields: Any) -> "Batches":
        return self._replace(slots=self.slots._replace(**fields))


def new_batch(sampler: Sampler, step: Any, expected_change: Any, fingerprints: Any) -> Batch:
    """A batch that waits for all its values."""
    dtype = sampler.log_radius.dtype
    per_variable: dict[str, Any] = dict.fromkeys(["codes", "log_scale", "path"])
    return Batch(
        draw=sampler._replace(**per_variable),
        step=jnp.asarray(step, jnp.int32),
        expected_change=jnp.asarray(expected_change, dtype),
        weight=jnp.ones((), dtype),
        is_open=jnp.ones((), bool),
        fingerprints=jnp.full(NUM_POINTS, fingerprints, jnp.uint32),
        is_told=jnp.zeros(NUM_POINTS, bool),
        terms=jnp.asarray(as_terms(np.full(NUM_POINTS, np.inf), dtype, np)),
    )


def init_batches(sampler: Sampler, num_slots: int) -> Batches:
    """The record of a run in which nothing was asked or told."""
    blank = new_batch(sampler, -1, 0, 0)._replace(is_open=jnp.zeros((), bool))
    slots = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_slots, *leaf.shape)), blank)
    return Batches(
        slots=slots,
        last=jnp.zeros((), jnp.int32),
        is_idle=jnp.ones((), bool),
        is_alone=jnp.zeros((), bool),
        best_terms=blank.terms[0],
        knows_best=jnp.ones((), bool),
    )


def add(batches: Batches, batch: Batch) -> Batches:
    """Puts `batch` in the place of the oldest one."""
    slot = (batches.last + 1) % len(batches.slots.step)
    slots = jax.tree.map(lambda rows, row: rows.at[slot].set(row), batches.slots, batch)
    return batches._replace(
        slots=slots, last=slot, is_idle=jnp.zeros((), bool), is_alone=batches.is_idle
    )


def close(batches: Batches, slot: jax.Array, retreat: jax.Array) -> Batches:
    """Notes that a batch has made its step, which undid the share `retreat` of earlier moves."""
    is_open = batches.slots.is_open.at[slot].set(False)
    batches = batches.with_slots(is_open=is_open, weight=batches.slots.weight * (1 - retreat))
    return batches._replace(
        is_idle=~is_open.any(), is_alone=jnp.zeros((), bool), knows_best=jnp.ones((), bool)
    )


def fill(
    batches: Batches, fingerprints: jax.Array, terms: jax.Array
) -> tuple[Batches, jax.Array, jax.Array]:
    """Gives each value to one point that waits for it.

    Returns:
      The new record; whether each value was awaited; and if so, in which slot.
    """
    slots = batches.slots

    def claim(waits: jax.Array, fingerprint: jax.Array) -> tuple[jax.Array, jax.Array]:
        matches = waits & (slots.fingerprints.ravel() == fingerprint)
        place = jnp.where(matches.any(), matches.argmax(), waits.size)
        return waits.at[place].set(False, mode="drop"), place

    waits = (slots.is_open[:, None] & ~slots.is_told).ravel()
    _, places = jax.lax.scan(claim, vary_like(waits, fingerprints), fingerprints)
    slot, row = jnp.divmod(places, NUM_POINTS)
    batches = batches.with_slots(
        is_told=slots.is_told.at[slot, row].set(True, mode="drop"),
        terms=slots.terms.at[slot, row].set(terms, mode="drop"),
    )
    return batches, places < waits.size, slot


def scramble(bits: jax.Array) -> jax.Array:
    """Maps 32-bit words to others, one to one, that look random."""
    for multiplier in _MULTIPLIERS:
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def noise(bits: jax.Array, dtype: Any) -> jax.Array:
    """A number in [-1, 1] for each word. It is far quicker to compile than a draw from a key."""
    return scramble(bits).astype(dtype) / 2.0**31 - 1


def fingerprints(rows: jax.Array) -> jax.Array:
    """A hash of each row."""
    rows = jnp.where(rows == 0, 0, rows)  # Zero has two signs.
    words = jax.lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), -1)
    places = jnp.arange(1, words.shape[1] + 1, dtype=jnp.uint32) * jnp.uint32(_GOLDEN)
    words = scramble(words + places[None, :])
    # XLA fuses a reduction of two arrays, whereas for a plain sum it would store all the words.
    zeros = vary_like((np.uint32(0), np.uint32(0)), words)
    total, parity = jax.lax.reduce(
        (words, words), zeros, lambda a, b: (a[0] + b[0], a[1] ^ b[1]), [1]
    )
    return total + scramble(parity)


def as_terms(values: Any, dtype: Any, xp: Any) -> Any:
    """Splits each value into terms of `dtype`. One that is not finite becomes the highest."""
    values = values.astype(xp.promote_types(values.dtype, dtype))
    limit = _limit(dtype)
    rest = xp.where(xp.isfinite(values), xp.clip(values, -limit, limit), 2 * limit)
    terms = []
    for _ in range(NUM_TERMS):
        terms.append(rest.astype(dtype))
        rest = rest - terms[-1].astype(rest.dtype)
    return xp.stack(terms, axis=-1)


def is_finite(terms: jax.Array) -> jax.Array:
    """Whether each value was told, and finite."""
    return terms[..., 0] <= _limit(terms.dtype)


def difference(first: jax.Array, second: jax.Array) -> jax.Array:
    """The difference of values that are given as terms."""
    gaps = first - second
    return gaps[..., 0] + gaps[..., 1] + gaps[..., 2]


def lowest(terms: jax.Array) -> jax.Array:
    """The first row with the least value."""
    return difference(terms, terms[terms[:, 0].argmin()][None, :]).argmin()


def above_least(terms: jax.Array) -> jax.Array:
    """The values less the least of them, and NaN where they are not finite."""
    values = jnp.minimum(difference(terms, terms[lowest(terms)][None, :]), HUGE)
    return jnp.where(is_finite(terms), values, jnp.nan)


def _limit(dtype: Any) -> float:
    """Leaves room for a higher value, and for differences."""
    return float(jnp.finfo(dtype).max) / 4
