"""Flat squares, as in Square Attack (Andriushchenko et al., 2020), but chosen by the estimate.

They are what fools adversarially trained models, which hardly see textures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.belief import expected_fall
from zo_l2l_jax.optimizers.attack.images import is_picture, unit_rms
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells, to_pixels
from zo_l2l_jax.optimizers.attack.portfolio.estimate import Reading, along_the_sphere

_NUM_SQUARES = 16  # So many random squares are rated, in every colour, for each query.
_USUAL_AGE = 30  # Sizes are given for this many queries, and fall with a power of their number.
_AREA, _SHRINKAGE = 0.045, 0.8  # As a share of the image.
_SHARED_JITTER, _OWN_JITTER = 0.8, 0.3  # In the logarithm of the area: of all squares, and of each.
_AMOUNT, _AMOUNT_DECAY = 0.27, 0.4  # What a square adds under L1 and L2, in radii.
_DRIFT = 0.12  # There the rest of the change moves so far down the estimated gradient, at first.
_SIDE_PENALTY = 1.4  # Ratings are divided by this power of the side: small squares teach more.
RATING_JITTER = 1.0  # In the logarithm. It keeps a wrong estimate from repeating its choice.
_ERROR_FORGETTING, _SURPRISE_FORGETTING, _MOST_SURPRISE = 0.1, 0.01, 3.0


class State(NamedTuple):
    """How far the estimate has missed. Each pair is a running sum and its weight.

    Attributes:
      colours: the signs that a square can have, one row for each.
      error: the squared errors, per size of the square.
      surprise: for each cell, the errors of the squares on it, relative to the usual one.
    """

    colours: jax.Array
    error: jax.Array
    surprise: jax.Array


def start(colours: jax.Array, cells: jax.Array) -> State:
    surprise = jnp.zeros((2, *cells.shape[1:]), jnp.float32)
    return State(colours, jnp.full(2, TINY, jnp.float32), surprise)


def propose(
    state: State, key: jax.Array, ball: Ball, change: jax.Array, reading: Reading, age: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The change with the square of the largest expected improvement, and that square's cells."""
    noise = jax.random.uniform(key, (_NUM_SQUARES, 4 + len(state.colours)), jnp.float32)
    age, radius = (age + 1) / _USUAL_AGE, ball.threat.radius
    rows, columns = _draw_squares(noise[:, :4], reading.gradient.shape, age)
    areas = rows.sum(axis=1) * columns.sum(axis=1)
    change, gradient = ball.clip(change), reading.gradient
    if ball.is_cube:
        ends = [ball.clip(jnp.full_like(change, sign * radius)) for sign in (-1, 1)]
    else:
        values = areas.mean() * change.size / gradient[0].size
        amount = _AMOUNT * age**-_AMOUNT_DECAY * ball.threat.norm.length(radius, change.size)
        ends = [ball.clip(change + sign * amount / jnp.sqrt(values)) for sign in (-1, 1)]
        gradient = along_the_sphere(gradient, change)

    steps = jnp.stack([to_cells(end - change) for end in ends])
    per_cell = jnp.stack([steps * gradient[None], jnp.abs(steps) * deviation(state, reading)[None]])
    per_square = jnp.sum((rows @ per_cell) * columns[None, None, None], axis=-1)
    uses_sign = jnp.stack([state.colours < 0, state.colours > 0]).astype(jnp.float32)
    mean, size = jnp.einsum("mscn,skc->mnk", per_square, uses_sign)
    ratings = rate(state, mean, size)
    ratings *= areas[:, None] ** (-_SIDE_PENALTY / 2) * jnp.exp(RATING_JITTER * noise[:, 4:])
    best, colour = jnp.unravel_index(ratings.argmax(), ratings.shape)

    square = jnp.outer(rows[best], columns[best])
    painted = jnp.where(state.colours[colour][None, None] < 0, ends[0], ends[1])
    change = jnp.where(to_pixels(square[None], change.shape) > 0, painted, change)
    if ball.is_cube:
        return change, square
    drift = _DRIFT * age**-0.5 * ball.typical_value * unit_rms(reading.gradient)
    return ball.fit(change - to_pixels(drift, change.shape)), square


def rate(state: State, mean: jax.Array, size: jax.Array) -> jax.Array:
    """The expected improvement of moves, from their predicted rise and their size in deviations."""
    spread = size * jnp.sqrt(state.error[0] / state.error[1])
    # An estimate that sees nothing to gain may be wrong, so then the largest move wins.
    return expected_fall(mean, spread + 1e-12) + 1e-3 * spread


def learn(
    state: State, reading: Reading, square: jax.Array, step: jax.Array, error: jax.Array
) -> State:
    """Takes in how far the estimate missed the effect of a square, or of spikes."""
    error = jnp.abs(error) / (jnp.sum(jnp.abs(step) * deviation(state, reading)) + 1e-9)
    usual = (1 - _ERROR_FORGETTING) * state.error + jnp.stack([error**2, 1.0])
    surprise = jnp.minimum(error * jax.lax.rsqrt(usual[0] / usual[1] + TINY), _MOST_SURPRISE)
    seen = jnp.stack([surprise * square, square]) * jnp.any(step != 0, axis=0, keepdims=True)
    return state._replace(error=usual, surprise=(1 - _SURPRISE_FORGETTING) * state.surprise + seen)


def deviation(state: State, reading: Reading) -> jax.Array:
    """Where squares have surprised, they are expected to do so again."""
    return unit_rms(reading.deviation * (state.surprise[:1] + 1) / (state.surprise[1:] + 1))


def _draw_squares(noise: jax.Array, shape: tuple[int, ...], age: jax.Array) -> list[jax.Array]:
    """Masks of their rows and of their columns, from four uniform numbers for each."""
    jitter = _SHARED_JITTER * (2 * noise[0, 0] - 1) + _OWN_JITTER * (2 * noise[:, 1] - 1)
    share = _AREA * age**-_SHRINKAGE * jnp.exp(jitter)
    _, height, width = shape
    rows = jnp.clip(jnp.round(jnp.sqrt(share * height * width)), 1, height)
    columns = rows if is_picture(shape[1:]) else jnp.round(share * height * width / rows)

    def masks(length: int, size: jax.Array, place: jax.Array) -> jax.Array:
        # Squares are drawn beyond the ends and pushed back, so that the edges get their turn.
        first = jnp.clip(jnp.floor(place * (length - size + 3)) - 1, 0, length - size)
        offsets = jnp.arange(length)[None] - first[:, None]
        return ((offsets >= 0) & (offsets < size[:, None])).astype(jnp.float32)

    return [masks(height, rows, noise[:, 2]), masks(width, columns.clip(1, width), noise[:, 3])]
