"""Random probes: waves in a picture's style, or white noise on anything else."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.walker.network import Style
from zo_l2l_jax.optimizers.walker.rays import rms

_MOST_COLOURS = 4
_BROADENING = 2.0


def has_neighbours(shape: tuple[int, ...]) -> bool:
    """Whether neighbouring values of a unit image are related."""
    return min(shape[:2]) > 1 and shape[2] <= _MOST_COLOURS


def broadened(style: Style, answers_per_value: jax.Array) -> Style:
    """Evens out the waves, since the answers so far have told most about the strongest ones."""
    return style._replace(waves=style.waves ** (1 / (1 + _BROADENING * answers_per_value)))


def draw(key: jax.Array, style: Style | None, weights: jax.Array) -> jax.Array:
    """A probe with a root mean square of 1, weighted value by value."""
    if style is None:
        noise = jax.random.normal(key, weights.shape, jnp.float32)
    else:
        shape = (weights.shape[2], *style.waves.shape[1:])
        noise = render(style, jax.random.uniform(key, shape, jnp.float32, -1, 1))
    return weights * noise / rms(weights * noise)


def render(style: Style, amounts: jax.Array) -> jax.Array:
    """The H x W x C picture of these C x U x V amounts of each wave. It is linear in them."""
    brightness = amounts.mean(axis=0)
    waves = style.waves[0] * brightness + style.waves[1] * (amounts - brightness)
    rows, columns = map(_cosines, style.pixels.shape[:2], waves.shape[1:])
    return style.pixels * jnp.einsum("cuv,hu,wv->hwc", waves, rows, columns)


def _cosines(size: int, count: int) -> np.ndarray:
    """The `count` slowest orthonormal cosine waves on `size` points, one a column."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, range(count)) / size)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
