"""Random probes: waves and sketches in a picture's style, or white noise on anything else."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.attack.boundary_walk.network import Style
from zo_l2l_jax.optimizers.attack.boundary_walk.rays import rms
from zo_l2l_jax.optimizers.attack.boundary_walk.sketch import sketch, stroke_shapes

_MOST_COLOURS = 4
_BROADENING = 6.0


def has_neighbours(shape: tuple[int, ...]) -> bool:
    """Whether neighbouring values of a unit image are related."""
    return min(shape[:2]) > 1 and shape[2] <= _MOST_COLOURS


def broadened(style: Style, answers_per_value: jax.Array) -> Style:
    """Evens out the waves, since the answers so far have told most about the strongest ones."""
    return style._replace(waves=style.waves ** (1 / (1 + _BROADENING * answers_per_value)))


def draw(key: jax.Array, style: Style | None, weights: jax.Array) -> jax.Array:
    """A probe with a root mean square of 1, weighted value by value.

    A sketch has its own emphasis, and heeds only the weights that are zero.
    """
    if style is None:
        noise = weights * jax.random.normal(key, weights.shape, jnp.float32)
    else:
        style = style._replace(pixels=style.pixels * weights / rms(weights))
        noise = (weights > 0) * render(style, draw_amounts(key, style, weights.shape[2], _uniform))
    return noise / rms(noise)


def draw_amounts(
    key: jax.Array, style: Style, channels: int, sample: Callable[..., jax.Array]
) -> list[jax.Array]:
    """C x U x V amounts of each wave, and then those of each level's strokes."""
    shapes = enumerate(stroke_shapes(style.levels))
    strokes = [sample(jax.random.fold_in(key, index), shape) for index, shape in shapes]
    return [sample(key, (channels, *style.waves.shape[1:])), *strokes]


def render(style: Style, amounts: list[jax.Array]) -> jax.Array:
    """The H x W x C picture of these amounts. It is linear in them."""
    of_waves, *of_strokes = amounts
    brightness = of_waves.mean(axis=0)
    waves = style.waves[0] * brightness + style.waves[1] * (of_waves - brightness)
    rows, columns = map(_cosines, style.pixels.shape[:2], waves.shape[1:])
    painted = style.pixels * jnp.einsum("cuv,hu,wv->hwc", waves, rows, columns)
    return painted + sketch(style.levels, of_strokes)


def _uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, jnp.float32, -1, 1)


def _cosines(size: int, count: int) -> np.ndarray:
    """The `count` slowest orthonormal cosine waves on `size` points, one a column."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, range(count)) / size)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
