"""Where to probe: random images of slow waves, weighted pixel by pixel."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.walker.rays import rms

_MOST_FREQUENCIES = 128  # Along an axis. Finer detail costs time, and matters little to a model.
_MOST_COLOURS = 4
_CORNER = 4.5  # Times the root of the side: the half periods at which waves are half as strong.


def is_picture(shape: tuple[int, ...]) -> bool:
    """Whether neighbouring values of a unit image are related."""
    return min(shape[:2]) > 1 and shape[2] <= _MOST_COLOURS


def draw(key: jax.Array, weights: jax.Array) -> jax.Array:
    """A probe with a root mean square of 1: slow waves on a picture, else white noise."""
    if not is_picture(weights.shape):
        noise = jax.random.normal(key, weights.shape, jnp.float32)
    else:
        height, width, channels = weights.shape
        rows, columns = _cosines(height), _cosines(width)
        frequencies = np.hypot(*np.ogrid[: rows.shape[1], : columns.shape[1]])
        spectrum = 1 / (1 + (frequencies / (_CORNER * (height * width) ** 0.25)) ** 4)
        waves = jax.random.uniform(key, (channels, *spectrum.shape), jnp.float32, -1, 1)
        noise = jnp.einsum(
            "cuv,hu,wv->hwc", spectrum.astype(np.float32)[None] * waves, rows, columns
        )
    return weights * noise / rms(weights * noise)


def _cosines(size: int) -> np.ndarray:
    """The orthonormal cosine waves on `size` points, one a column, slowest first."""
    phases = np.outer(np.arange(size) + 0.5, range(min(size, _MOST_FREQUENCIES))) / size
    waves = np.cos(np.pi * phases)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
