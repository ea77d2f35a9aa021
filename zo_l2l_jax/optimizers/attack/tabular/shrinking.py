"""Takes a change that fools the model to a corner, where none of its values can shrink.

A tree's classes are unions of boxes, and the nearest point of a box is such a corner. Groups of
values are first put back whole; each that must stay is then bisected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import Norm

_UNTRIED = -1.0
_TOLERANCE = 0.004  # A value is settled once it can give up no more of the squared length.
LEAST_MOVE = 1e-6  # Less is float32's rounding.
_HOPED_SHARE = 0.3  # Of an untried value, what is guessed to be needed.

Snap = Callable[[jax.Array], jax.Array]  # From a flat change to the nearest valid one.


class State(NamedTuple):
    change: jax.Array
    too_small: jax.Array  # For each value, a magnitude that has failed, or `_UNTRIED`.
    priority: jax.Array  # The order in which values are put back.
    group: jax.Array  # How many are put back at once.


def start_at(change: jax.Array, key: jax.Array) -> State:
    priority = jnp.abs(change) * jax.random.uniform(key, change.shape, jnp.float32, 0.3, 1)
    group = jnp.maximum(jnp.count_nonzero(change) // 4, 1).astype(jnp.int32)
    return State(change, jnp.full_like(change, _UNTRIED), priority, group)


def propose(state: State, snap: Snap) -> tuple[jax.Array, jax.Array]:
    """The next change to try, and whether there is any."""
    size, least = jnp.abs(state.change), jnp.maximum(state.too_small, 0)
    is_untried = (state.too_small < 0) & (size > 0)
    priority = jnp.where(is_untried, state.priority, -1)
    threshold = jnp.sort(priority)[-jnp.minimum(state.group, len(size))]
    put_back = jnp.where(is_untried & (priority >= threshold), 0, state.change)

    middle = snap(jnp.sign(state.change) * (size + least) / 2)
    has_room = (least + LEAST_MOVE < jnp.abs(middle)) & (jnp.abs(middle) < size - LEAST_MOVE)
    gains = jnp.where(has_room, size**2 - least**2, 0)
    bisected = jnp.where(jnp.arange(len(size)) == gains.argmax(), middle, state.change)
    is_worthwhile = gains.max() > _TOLERANCE * jnp.sum(size**2)
    return jnp.where(is_untried.any(), put_back, bisected), is_untried.any() | is_worthwhile


def advance(state: State, tried: jax.Array, fooled: Any) -> State:
    moved = jnp.abs(tried - state.change) > LEAST_MOVE
    count = jnp.count_nonzero(moved).astype(jnp.int32)
    # A value too small to count as moved must not be tried for ever.
    is_known = ~fooled & (count <= 1) & (moved | (count == 0))
    return state._replace(
        change=jnp.where(fooled, tried, state.change),
        too_small=jnp.where(is_known, jnp.abs(tried), state.too_small),
        group=jnp.maximum(jnp.where(fooled, count + (count + 1) // 2, count // 2), 1),
    )


def optimistic_distortion(state: State, norm: Norm) -> jax.Array:
    """A hopeful guess at the distortion of the corner."""
    size = jnp.abs(state.change)
    bisected = (2 * state.too_small + size) / 3
    return norm.measure(jnp.where(state.too_small < 0, _HOPED_SHARE * size, bisected))
