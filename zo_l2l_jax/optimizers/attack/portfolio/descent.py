"""Steps down the estimated gradient. Each strays at random, and so improves the estimate too."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.images import gaussian_blur, is_picture, unit_rms
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells, to_pixels
from zo_l2l_jax.optimizers.attack.portfolio.estimate import Reading, draw_error

# The step and its random part, in radii. They fall with these powers of the queries, in twenties.
_STEP, _STEP_DECAY, _STRAY, _STRAY_DECAY, _PATIENCE = 0.7, 0.12, 0.45, 0.35, 20
_JITTER = 0.4  # In the logarithm of both.
_WASH, _WASH_WIDTH = 4.0, 3.0  # Relative to the random part, and in cells.


def propose(
    key: jax.Array,
    ball: Ball,
    change: jax.Array,
    reading: Reading,
    age: jax.Array,
    is_first: jax.Array,
) -> jax.Array:
    """The first has no estimate to follow. It is a whole change that washes out the contrast."""
    error_key, length_key = jax.random.split(key)
    change, age = ball.clip(change), 1 + age / _PATIENCE
    down = -to_pixels(reading.gradient, change.shape)
    down = unit_rms(jnp.where(ball.room(down) > jnp.sign(down) * change, down, 0))
    stray = to_pixels(draw_error(reading, error_key), change.shape)
    jitter = jnp.exp(jax.random.uniform(length_key, (), jnp.float32, -_JITTER, _JITTER))
    step = jitter * (_STEP * age**-_STEP_DECAY * down + _STRAY * age**-_STRAY_DECAY * stray)
    washed = (jnp.sign if ball.is_cube else unit_rms)(stray - _WASH * _contrast(ball.clean))
    length = ball.typical_value
    return ball.fit(jnp.where(is_first, length * washed, change + length * step))


def _contrast(image: jax.Array) -> jax.Array:
    """Less of it hurts even a robust model."""
    if not is_picture(image.shape):
        return jnp.zeros_like(image)
    cells = to_cells(image)
    return to_pixels(unit_rms(cells - gaussian_blur(cells, _WASH_WIDTH)), image.shape)
