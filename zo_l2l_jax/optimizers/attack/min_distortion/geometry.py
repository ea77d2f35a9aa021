"""Operations on the attacker's maps of an image, which are C x H x W."""

import functools

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY


def unit_rms(values: jax.Array) -> jax.Array:
    """Scales to a root mean square of 1; zeros stay zeros."""
    return values * jax.lax.rsqrt(jnp.mean(values**2) + TINY)


def cell_size(shape: tuple[int, ...]) -> int:
    """Returns the side, in pixels, of the finest detail probed in a C x H x W image.

    A few thousand queries cannot resolve more than about 56 x 56 cells.
    """
    return max(1, round(min(shape[-2:]) / 56))


def blur(maps: jax.Array, spread: int = 1) -> jax.Array:
    """Averages the last two axes over 3 x 3 taps that lie `spread` cells apart."""
    reach = spread * cell_size(maps.shape)
    height, width = maps.shape[-2:]
    margins = [(0, 0)] * (maps.ndim - 2) + [(reach, reach)] * 2
    padded = jnp.pad(maps, margins)
    taps = (0, reach, 2 * reach)
    rows = functools.reduce(jnp.add, (padded[..., tap : tap + height, :] for tap in taps))
    return functools.reduce(jnp.add, (rows[..., tap : tap + width] for tap in taps)) / 9.0
