"""The network that looks at a picture and draws the textures to try on it."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.optimizers.attack.images import LEAST_CONTRAST, convolve

# Odd, so that no texture can lock on to the strides of the network that it is trained against.
TILE = 23
_DETAIL = 5  # The side of the first filters, and of the window in which contrast is measured.


def gratings(count: int, channels: int) -> np.ndarray:
    """`count` tiles of waves in evenly spread directions, with periods of 3 to 12 pixels.

    Two in three change the brightness, and the rest set channels against each other.
    """
    index = np.arange(count)
    angles, periods = index * np.pi * (5**0.5 - 1) / 2, 3 * 4 ** (index / count)
    waves = np.rint(TILE / periods * [np.sin(angles), np.cos(angles)])
    phases = np.einsum("ak,ayx->kyx", waves, np.indices((TILE, TILE))) * 2 * np.pi / TILE
    opposed = (index[:, None] % 3 == 2) & (np.arange(channels) % 3 == index[:, None] // 3 % 3)
    signs = np.where(opposed, -1, 1)[:, None, None]
    return (np.sin(phases + 0.5)[..., None] * signs).astype(np.float32)


def repeat_tiles(tiles: jax.Array, key: jax.Array, height: int, width: int) -> jax.Array:
    """Covers a picture with each of the tiles, from a random offset."""
    tiles = jnp.roll(tiles, jax.random.randint(key, (2,), 0, TILE), axis=(1, 2))
    return jnp.tile(tiles, (1, -(-height // TILE), -(-width // TILE), 1))[:, :height, :width]


def init_network(key: jax.Array, num_textures: int, width: int) -> Params:
    """Half of the textures start as gratings, and half as random filters of the picture."""
    keys = jax.random.split(key, 4)
    draw = jax.nn.initializers.lecun_normal()
    is_grating = np.arange(num_textures) % 2 == 0
    tiles = np.repeat(gratings(num_textures // 2, 3), 2, axis=0) * is_grating[:, None, None, None]
    gain = np.repeat(np.where(is_grating, 0.1, 1.0), 3).astype(np.float32)
    return {
        "tiles": jnp.asarray(tiles),
        "detail": draw(keys[0], (_DETAIL, _DETAIL, 3, width)),
        "tone": 0.3 * draw(keys[1], (4, width)),
        "context": draw(keys[2], (3, 3, width, width)),
        "context_bias": jnp.zeros(width),
        "output": gain * draw(keys[3], (2 * width, 3 * num_textures)),
    }


def draw_textures(params: Params, key: jax.Array, picture: jax.Array) -> jax.Array:
    """Returns K x H x W x 3 textures in [-1, 1] for an H x W x 3 picture in [0, 1].

    Each is a learned tile plus what two convolutions make of the picture's detail. So a texture
    can lay a pattern over the picture, or strengthen, erase or recolour the one that is there.
    """
    height, width, _ = picture.shape
    padded = jnp.pad(picture - 0.5, [(_DETAIL // 2,) * 2] * 2 + [(0, 0)], "edge")
    variance = _local_mean(padded**2) - _local_mean(padded) ** 2
    contrast = jnp.sqrt(jnp.maximum(variance.mean(-1, keepdims=True), 0) + LEAST_CONTRAST**2)
    filters = params["detail"] - params["detail"].mean(axis=(0, 1))
    detail = convolve(picture - 0.5, filters, "edge") / contrast
    tone = jnp.concatenate([4 * picture - 2, jnp.log(contrast) + 3], axis=-1)
    hidden = jax.nn.relu(detail + tone @ params["tone"])
    hidden = jax.nn.relu(convolve(hidden, params["context"]) + params["context_bias"])
    drawn = jnp.concatenate([detail, hidden], axis=-1) @ params["output"]
    drawn = drawn.reshape(height, width, -1, 3).transpose(2, 0, 1, 3)
    return jnp.tanh(drawn + 2 * repeat_tiles(params["tiles"], key, height, width))


def _local_mean(padded: jax.Array) -> jax.Array:
    window = (_DETAIL, _DETAIL, 1)
    return jax.lax.reduce_window(padded, 0.0, jax.lax.add, window, (1, 1, 1), "VALID") / _DETAIL**2
