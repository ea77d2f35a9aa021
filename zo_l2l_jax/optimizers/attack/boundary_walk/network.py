"""The networks that look at a picture and say where, and with which waves, to probe it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.attack.boundary_walk.sketch import Level, look

Params = dict[str, Any]

_MOST_FREQUENCIES = 128  # Along an axis. Finer detail costs time, and matters little to a model.
_CORNER = 4.5  # Times the root of the side: the half periods at which waves are half as strong.
_LEAST_CONTRAST = 2 / 255
# Of a correction's logarithm. Wider limits blind the walker to a model that looks elsewhere.
_LIMITS = {"pixel": 0.75, "wave": 1.75}
_NUM_INPUTS = {"pixel": 9, "wave": 5}


class Style(NamedTuple):
    """The amplitudes of a picture's probes."""

    pixels: jax.Array  # H x W x 1.
    waves: jax.Array  # 2 x U x V: of the brightness, and of the differences between channels.
    levels: tuple[Level, ...] = ()  # Of the sketches.


def init_network(key: jax.Array, width: int) -> Params:
    """Two small networks, whose first output leaves the hand-set style as it is."""
    draw, keys = jax.nn.initializers.lecun_normal(), iter(jax.random.split(key, 4))
    return {
        name: {
            "first": draw(next(keys), (_NUM_INPUTS[name], width)),
            "second": draw(next(keys), (width, width)),
            "bias": jnp.zeros((2, width)),
            "output": jnp.zeros((width, outputs)),
        }
        for name, outputs in (("pixel", 1), ("wave", 2))
    }


def choose_style(params: Params | None, picture: jax.Array) -> Style:
    """Without `params`, slow waves that are alike on all pixels and in all colours."""
    height, width, channels = picture.shape
    side = (height * width) ** 0.5
    down, across = np.mgrid[: min(height, _MOST_FREQUENCIES), : min(width, _MOST_FREQUENCIES)]
    frequencies = np.hypot(down, across)
    spectrum = np.float32(1 / (1 + (frequencies / (_CORNER * side**0.5)) ** 4))
    waves = jnp.stack([spectrum] * 2)
    if params is None:
        return Style(jnp.ones((height, width, 1), jnp.float32), waves)

    # Sizes beyond those of training are treated as the nearest of them.
    kind = [np.log(np.clip(side, 28, 224) / 64), float(channels > 1)]
    slant = np.minimum(down, across) / np.maximum(frequencies, 1)
    of_waves = [np.log1p(frequencies) - 2, 3 * frequencies / side - 1, slant]
    return Style(
        _correction(params, "pixel", _pixel_features(picture) + kind),
        waves * jnp.moveaxis(_correction(params, "wave", of_waves + kind), -1, 0),
    )


def with_sketches(style: Style, params: Params | None, picture: jax.Array) -> Style:
    """Adds sketches of `picture`, if the weights have that network."""
    return style._replace(levels=look((params or {}).get("sketch"), picture))


def _pixel_features(picture: jax.Array) -> list[Any]:
    """Brightness and contrast near each pixel and further out, and its distance from the middle."""
    height, width, _ = picture.shape
    grey, side = picture.mean(axis=-1), (height * width) ** 0.5
    detail = (grey - _blur(grey, 1.0)) ** 2
    contrasts = [
        0.5 * jnp.log(_blur(detail, reach) + _LEAST_CONTRAST**2) + 3.5
        for reach in (1.0, side / 16, side / 4)
    ]
    offsets = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    oddness = jnp.sqrt(jnp.mean((picture - picture.mean(axis=(0, 1))) ** 2, axis=-1))
    tones = [4 * grey - 2, 4 * _blur(grey, side / 16) - 2, 6 * _blur(oddness, side / 16) - 1]
    return [*contrasts, *tones, 3 * np.hypot(*offsets) - 2]


def _blur(plane: jax.Array, reach: float) -> jax.Array:
    def averaging(size: int) -> np.ndarray:
        weights = np.exp(-0.5 * (np.subtract.outer(range(size), range(size)) / reach) ** 2)
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)

    return averaging(plane.shape[0]) @ plane @ averaging(plane.shape[1]).T


def _correction(params: Params, name: str, features: list[Any]) -> jax.Array:
    layers, limit = params[name], _LIMITS[name]
    inputs = jnp.stack(jnp.broadcast_arrays(*features), axis=-1).astype(jnp.float32)
    hidden = jnp.tanh(inputs @ layers["first"] + layers["bias"][0])
    hidden = jnp.tanh(hidden @ layers["second"] + layers["bias"][1])
    return jnp.exp(limit * jnp.tanh(hidden @ layers["output"] / limit))
