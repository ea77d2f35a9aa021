"""The grid on which gradients are estimated: C x H x W, with about 32 cells on the shorter side."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.attack.images import is_picture

_SIDE = 32  # A thousand queries cannot resolve more, and a finer grid would be slow.


def to_cells(image: jax.Array) -> jax.Array:
    """The means of an H x W x C image."""
    size, planes = _cell_size(image.shape), jnp.moveaxis(image, -1, 0)
    if size == 1:
        return planes
    padded = jnp.pad(planes, [(0, 0), *((0, -side % size) for side in image.shape[:2])], "edge")
    rows = padded.reshape(len(padded), -1, size, padded.shape[2]).mean(axis=2)
    return rows.reshape(*rows.shape[:2], -1, size).mean(axis=3)


def to_pixels(cells: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """An image of this shape that is flat within each cell."""
    size = _cell_size(shape)
    return jnp.moveaxis(cells, 0, -1).repeat(size, 0).repeat(size, 1)[: shape[0], : shape[1]]


def _cell_size(shape: tuple[int, ...]) -> int:
    return max(1, round(min(shape[:2]) / _SIDE)) if is_picture(shape) else 1
