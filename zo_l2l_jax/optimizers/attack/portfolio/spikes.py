"""Spikes under L2: a few single cells, each of which takes a large part of the radius.

A model that was trained under L-infinity can ignore any faint change to a pixel. Its gradient is
then zero, and neither squares nor steps come to try a strong one.
"""

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.portfolio import squares
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells, to_pixels
from zo_l2l_jax.optimizers.attack.portfolio.estimate import Reading, along_the_sphere

_MOST_SPIKES, _AMOUNT = 3, 0.42  # In one move; and the length of each, in radii.
_FADING = 0.4  # Every other value gives up this share of a typical one, so faint ones vanish.
_DOUBT = 3.0  # The estimate knows less of so long a step than its errors on squares suggest.


def propose(
    state: squares.State, key: jax.Array, ball: Ball, change: jax.Array, reading: Reading
) -> tuple[jax.Array, jax.Array]:
    """The change with the spikes of the largest expected improvement, and their cells."""
    rating_key, count_key = jax.random.split(key)
    change = ball.clip(change)
    height = _AMOUNT * ball.threat.radius * (reading.gradient.size / change.size) ** 0.5
    ends = [ball.clip(jnp.full_like(change, sign * height)) for sign in (-1, 1)]
    steps = jnp.stack([to_cells(end - change) for end in ends])
    mean = steps * along_the_sphere(reading.gradient, change)[None]
    size = _DOUBT * jnp.abs(steps) * squares.deviation(state, reading)[None]
    noise = jax.random.uniform(rating_key, steps.shape, jnp.float32)
    ratings = squares.rate(state, mean, size) * jnp.exp(squares.RATING_JITTER * noise)

    _, best = jax.lax.top_k(ratings.ravel(), min(_MOST_SPIKES, ratings.size))
    is_used = jnp.arange(len(best)) <= jax.random.randint(count_key, (), 0, len(best), jnp.int32)
    chosen = jnp.zeros(ratings.size, bool).at[best].set(is_used).reshape(ratings.shape)
    change = jnp.sign(change) * jnp.maximum(jnp.abs(change) - _FADING * ball.typical_value, 0)
    for end, cells in zip(ends, chosen, strict=True):
        change = jnp.where(to_pixels(cells, change.shape), end, change)
    return ball.fit(change), chosen.any(axis=(0, 1)).astype(jnp.float32)
