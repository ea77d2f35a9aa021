"""Guesses at changes that lead to a nearer corner than the best one so far."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY, Norm

_LEAST_ADVANCE = 0.05  # A share of the radius by which a move must pass the one that failed.
# The chances that an exchange starts afresh, and that it ignores the hint.
_RESTART_CHANCE, _UNHINTED_CHANCE = 0.25, 0.3
_MOST_KEPT, _MOST_MOVED = 0.8, 0.6  # Shares of the value that is cut, and of the other values.
_LEAST_ADDED, _ADDED_RANGE = 0.6, 1.6  # The size of what is added, relative to the best change.


def along_an_axis(
    key: jax.Array, radius: jax.Array, reach: jax.Array, failed: jax.Array, hint: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Moves one value by just under `radius`. Also returns whether any such move is still open.

    `reach` and `failed` have a row for moving down and one for moving up: how far each value can
    go within the radius, and how far it has gone in vain. Moves the way of `hint` come first.
    """
    is_open = reach > failed + _LEAST_ADVANCE * jnp.minimum(radius, 1)
    lots = jax.random.uniform(key, reach.shape, jnp.float32)
    rank = lots + (jnp.stack([-hint, hint]) > 0) + reach / radius
    chosen = jnp.arange(reach.size).reshape(reach.shape) == jnp.where(is_open, rank, -1).argmax()
    down, up = jnp.where(chosen, reach, 0)
    return up - down, is_open.any()


def exchange(
    key: jax.Array, best: jax.Array, hint: jax.Array, is_free: jax.Array, norm: Norm
) -> jax.Array:
    """Cuts one value of the best change, or all, and moves a few others, mostly along `hint`."""
    keys = jax.random.split(key, 5)
    keep, count, size, anew, trust = jax.random.uniform(keys[0], (5,), jnp.float32)
    is_cut = jnp.arange(len(best)) == jax.random.categorical(keys[1], jnp.log(jnp.abs(best) + TINY))
    left = jnp.maximum(2 * _MOST_KEPT * keep - _MOST_KEPT, 0)  # Nothing, half of the time.
    kept = jnp.where(is_cut, left, anew > _RESTART_CHANCE) * best

    lots = jnp.where(is_free & ~is_cut, jax.random.uniform(keys[2], best.shape, jnp.float32), 2)
    is_moved = lots <= jnp.clip(_MOST_MOVED * count, lots.min(), 1)
    noise = jax.random.normal(keys[3], best.shape, jnp.float32)
    way = jnp.sign(jnp.where(best != 0, best, (trust > _UNHINTED_CHANCE) * hint))
    added = is_moved * jnp.where(way != 0, way, jnp.sign(noise)) * (0.5 + jnp.abs(noise))
    size = _LEAST_ADDED + _ADDED_RANGE * size
    return kept + added * size * norm.measure(best) / (norm.measure(added) + TINY)
