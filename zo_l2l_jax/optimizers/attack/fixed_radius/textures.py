"""The textures that can be laid over one image: the network's or gratings, and flat colours."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.optimizers.attack.fixed_radius.network import draw_textures, gratings, repeat_tiles
from zo_l2l_jax.optimizers.attack.images import is_picture, unit_rms

NUM_CELLS = 14 * 14  # The most for which a belief is kept.
_NUM_GRATINGS = 24  # As many as the shipped network draws.
_LEAST_SIDE_FOR_COARSE = 64
_GREEN = 1  # The network's channel that serves for grey pictures.
_NUM_SAMPLES = 4096


def make_textures(params: Params | None, key: jax.Array, clean: jax.Array) -> jax.Array:
    """Returns K x H x W x C textures, as 8-bit integers to keep the state small."""
    height, width, channels = clean.shape
    texture_key, colour_key = jax.random.split(key)
    colours = _in_bytes(corner_colours(colour_key, channels))[:, None, None]
    flat = jnp.broadcast_to(colours, (len(colours), *clean.shape))
    if not is_picture(clean.shape) and height * width <= NUM_CELLS and channels <= 3:
        return flat  # Each pixel is a cell, so textures would only repeat these colours.
    textures = _patterns(params, texture_key, clean)
    if min(height, width) >= _LEAST_SIDE_FOR_COARSE:
        # Some models hardly see fine detail, so half of the textures also come at twice the size.
        small = jax.image.resize(clean, (-(-height // 2), -(-width // 2), channels), "linear")
        coarse = _patterns(params, texture_key, small)[: len(textures) // 2]
        coarse = coarse.repeat(2, axis=1).repeat(2, axis=2)[:, :height, :width]
        textures = jnp.concatenate([textures, coarse])
    return jnp.concatenate([textures, flat])


def texture(textures: jax.Array, index: jax.Array) -> jax.Array:
    """One texture, with a root mean square of 1."""
    return unit_rms(textures[index].astype(jnp.float32))


def correlations(textures: jax.Array) -> jax.Array:
    """The K x K cosines between the textures, from a sample of their values."""
    rows = textures.reshape(len(textures), -1)
    picked = np.random.default_rng(0).permutation(rows.shape[1])[:_NUM_SAMPLES]
    rows = rows[:, np.sort(picked)].astype(jnp.float32)
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def _patterns(params: Params | None, key: jax.Array, image: jax.Array) -> jax.Array:
    height, width, channels = image.shape
    if not is_picture(image.shape):
        signs = jax.random.rademacher(key, (_NUM_GRATINGS // 2, *image.shape), jnp.float32)
        return _in_bytes(jnp.concatenate([signs, -signs]))
    if params is None:
        tiles = _in_bytes(jnp.asarray(gratings(_NUM_GRATINGS, channels)))
        return repeat_tiles(tiles, key, height, width)
    # The network knows three channels. Fewer are repeated, and more take turns.
    drawn = _in_bytes(draw_textures(params, key, image[..., np.arange(3) % channels]))
    return drawn[..., [_GREEN] if channels == 1 else np.arange(channels) % 3]


def _in_bytes(values: jax.Array) -> jax.Array:
    """Rounds away from zero, which leaves every value with a sign."""
    size = jnp.clip(jnp.ceil(127 * jnp.abs(values)), 1, 127)
    return jnp.where(values < 0, -size, size).astype(jnp.int8)


def corner_colours(key: jax.Array, channels: int) -> jax.Array:
    """The corners of the colour cube: all of them, or eight if there are more."""
    if channels <= 3:
        return jnp.array(list(itertools.product((-1.0, 1.0), repeat=channels)), jnp.float32)
    corners = jax.random.rademacher(key, (4, channels), jnp.float32)
    return jnp.concatenate([corners, -corners])
