"""Strokes for L2 and L-infinity: a window of the image is painted with one texture."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.optimizers.attack.fixed_radius import palette as palettes
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.belief import (
    Belief,
    Strokes,
    expected_gains,
    observe,
    prior_belief,
)

_GRID = math.isqrt(palettes.NUM_CELLS)
_NUM_WINDOWS = 12  # So many random windows are rated, with every texture, for each query.
# The share of the image that a window covers falls from the first by this power of the queries.
_FIRST_AREA, _SHRINKAGE = 1.7, 0.7
# Under L2 a stroke keeps so much of the paint beneath, and adds so many times the mean amount.
_L2_KEPT, _L2_AMOUNT = 0.7, 1.5


class Brush(NamedTuple):
    """`coat` is cells x textures, the amounts in the best change; `proposed`, in the one asked."""

    palette: jax.Array
    belief: Belief
    coat: jax.Array
    proposed: jax.Array


def start(palette: jax.Array, clean: jax.Array) -> Brush:
    correlations = palettes.correlations(palette)
    belief = prior_belief(_grid(clean.shape), correlations, palettes.is_picture(clean.shape))
    return Brush(palette, belief, belief.mean, belief.mean)


def propose(brush: Brush, key: jax.Array, ball: Ball, change: jax.Array) -> tuple[jax.Array, Brush]:
    """Paints the window and the texture with the largest expected gain over `change`."""
    window_key, amount_key, tie_key = jax.random.split(key, 3)
    rows, columns = _draw_windows(window_key, change.shape, brush.belief.num_seen)
    row_shares, column_shares = map(_shares_of_cells, (rows, columns), _grid(change.shape))
    covered = (row_shares[:, :, None] * column_shares[:, None]).reshape(_NUM_WINDOWS, -1)

    if ball.is_cube:
        kept, amount, scale = 0.0, jnp.ones((), jnp.float32), jnp.ones((), jnp.float32)
    else:
        # Under L2 a window takes its paint from the rest of the image, or gives it back.
        kept, amount = _L2_KEPT, _L2_AMOUNT * jnp.exp(0.3 * jax.random.normal(amount_key))
        energy = jnp.sum(brush.coat**2, axis=1)[None]
        energy = energy + covered * ((kept**2 - 1) * energy + amount**2)
        scale = jax.lax.rsqrt(energy.mean(axis=1, keepdims=True))
    strokes = Strokes(1 - scale * (1 - (1 - kept) * covered), scale * amount * covered)

    gains = expected_gains(brush.belief, brush.coat, strokes)
    gains *= 1 + 0.01 * jax.random.uniform(tie_key, gains.shape)
    best, index = jnp.unravel_index(gains.argmax(), gains.shape)
    coat = (brush.coat * (1 - strokes.removed[best][:, None])).at[:, index].add(strokes.added[best])

    window = jnp.outer(rows[best], columns[best])[..., None] > 0
    paint = palettes.texture(brush.palette, index)
    if ball.is_cube:
        change = jnp.where(window, ball.threat.radius * jnp.sign(paint), change)
    else:
        change *= jax.lax.rsqrt(jnp.mean(change**2) + TINY)
        change = ball.to_surface(jnp.where(window, kept * change + amount * paint, change))
    return change, brush._replace(proposed=coat)


def learn(brush: Brush, rise: jax.Array, is_accepted: jax.Array) -> Brush:
    """Takes in how far the proposal raised the margin."""
    belief = observe(brush.belief, brush.proposed - brush.coat, rise)
    return brush._replace(belief=belief, coat=jnp.where(is_accepted, brush.proposed, brush.coat))


def smudge(brush: Brush, left: jax.Array) -> Brush:
    """Takes note that a move of another kind has left only this share of the paint."""
    return brush._replace(coat=left * brush.coat)


def _grid(shape: tuple[int, ...]) -> tuple[int, int]:
    rows = min(shape[0], _GRID)
    return rows, min(shape[1], palettes.NUM_CELLS // rows)


def _draw_windows(key: jax.Array, shape: tuple[int, ...], count: jax.Array) -> list[jax.Array]:
    """Masks of the rows and of the columns. The windows have one size, which falls with `count`."""
    size_key, *keys = jax.random.split(key, 3)
    share = _FIRST_AREA * (count + 1.0) ** -_SHRINKAGE * jnp.exp(0.4 * jax.random.normal(size_key))
    share = jnp.where(count == 0, 1.0, share)
    if not palettes.is_picture(shape):
        share = share**2  # Single features matter, and their neighbours say nothing of them.
    height = jnp.clip(jnp.round(shape[0] * jnp.sqrt(share)), 1, shape[0])
    width = jnp.clip(jnp.round(shape[0] * shape[1] * share / height), 1, shape[1])
    return list(map(_draw_spans, keys, shape[:2], (height, width)))


def _draw_spans(key: jax.Array, length: int, size: jax.Array) -> jax.Array:
    # Spans are drawn beyond the ends and pushed back, so that the edges get their turn.
    overhang = length // _GRID
    first = jnp.floor(
        jax.random.uniform(key, (_NUM_WINDOWS, 1)) * (length - size + 1 + 2 * overhang)
    )
    offsets = jnp.arange(length)[None] - jnp.clip(first - overhang, 0, length - size)
    return ((offsets >= 0) & (offsets < size)).astype(jnp.float32)


def _shares_of_cells(masks: jax.Array, num_cells: int) -> jax.Array:
    length = masks.shape[1]
    members = np.eye(num_cells, dtype=np.float32)[np.arange(length) * num_cells // length]
    return masks @ (members / members.sum(axis=0))
