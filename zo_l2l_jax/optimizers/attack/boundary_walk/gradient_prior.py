"""The network that draws random guesses at a convolutional classifier's gradient.

It has the form of such a gradient: a pass up through the picture sets gates, and a pass down
carries coarse noise through them. So a guess follows the picture's edges and textures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.optimizers.attack.images import convolve

WEIGHTS = "sketch"  # Its key in a weights file.
_WIDTHS = (8, 16, 24)  # Of each level. The next has half its resolution.
_NUM_LATENTS = (1, 4, 8)  # Random numbers for each 2 x 2 cells of a level.
_LONGEST_SIDE = 64  # On larger pictures, as on grey ones, the guesses gained next to nothing.
_STRENGTH = 0.2  # Of a guess, beside the waves of a probe.


class Level(NamedTuple):
    """What the pass down needs at one resolution."""

    gates: jax.Array  # H x W x width.
    embedding: jax.Array  # Latents x width.
    down: jax.Array  # The filters that lead to the finer level, or to the colours.


def init_network(key: jax.Array) -> Params:
    """Each level starts with the transpose of its way up as its way down, as in a gradient."""
    draw, params = jax.nn.initializers.lecun_normal(), {}
    for index, (inputs, width) in enumerate(zip((3, *_WIDTHS), _WIDTHS, strict=False)):
        up_key, embedding_key = jax.random.split(jax.random.fold_in(key, index))
        up = draw(up_key, (9, inputs, width))
        if index == 0:  # Edges say more than brightness.
            up -= 0.9 * up.mean(axis=0)
        params[str(index)] = {
            "up": up,
            "gate": jnp.eye(width),
            "bias": jnp.zeros((2, width)),
            "strokes": jax.random.normal(embedding_key, (_NUM_LATENTS[index], width)) / 2,
            "down": up[::-1].swapaxes(1, 2),
        }
    return params


def encode(params: Params | None, picture: jax.Array) -> tuple[Level, ...]:
    """The levels from fine to coarse. There are none unless the picture is small and in colour."""
    if params is None or picture.shape[2] != 3 or max(picture.shape[:2]) > _LONGEST_SIDE:
        return ()
    maps, levels = 8 * picture - 4, []
    for layer in (params[name] for name in sorted(params)):
        responses = _convolve(maps, layer["up"]) + layer["bias"][0]
        gates = jnp.tanh(responses @ layer["gate"] + layer["bias"][1])
        levels.append(Level(gates, layer["strokes"], layer["down"]))
        maps = _halved(jax.nn.silu(2 * responses))
    return tuple(levels)


def latent_shapes(levels: tuple[Level, ...]) -> list[tuple[int, ...]]:
    """Of the latents that `decode` takes."""
    return [
        (*((side + 1) // 2 for side in level.gates.shape[:2]), len(level.embedding))
        for level in levels
    ]


def decode(levels: tuple[Level, ...], latents: list[jax.Array]) -> jax.Array:
    """The guess for these latents. It is linear in them."""
    maps = jnp.float32(0)
    for level, own in zip(levels[::-1], latents[::-1], strict=True):
        height, width, _ = level.gates.shape
        doubled = (maps + own @ level.embedding).repeat(2, axis=0).repeat(2, axis=1)
        maps = _convolve(level.gates * doubled[:height, :width], level.down)
    return _STRENGTH * maps


def _convolve(maps: jax.Array, filters: jax.Array) -> jax.Array:
    return convolve(maps, filters.reshape(3, 3, *filters.shape[1:]))


def _halved(maps: jax.Array) -> jax.Array:
    height, width, channels = maps.shape
    even = jnp.pad(maps, [(0, height % 2), (0, width % 2), (0, 0)], "edge")
    return even.reshape(len(even) // 2, 2, -1, 2, channels).mean(axis=(1, 3))
