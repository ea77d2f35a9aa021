"""The networks that look at a picture and say where, and with which waves, to probe it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.network import Params, init_kernels, perceptron, soft_clip
from zo_l2l_jax.optimizers.attack.boundary_walk import gradient_prior
from zo_l2l_jax.optimizers.attack.images import LEAST_CONTRAST, gaussian_blur

_MOST_FREQUENCIES = 128  # Along an axis. Finer detail costs time, and matters little to a model.
_CORNER = 4.5  # Times the root of the side: the half periods at which waves are half as strong.
# Of a correction's logarithm. Wider limits blind the walk to a model that looks elsewhere.
_LIMITS = {"pixel": 0.75, "wave": 1.75}
_SIZES = {"pixel": (9, 1), "wave": (5, 2)}  # The inputs and the outputs of each network.


class ProbeDistribution(NamedTuple):
    """The amplitudes of a picture's probes."""

    pixels: jax.Array  # H x W x 1.
    waves: jax.Array  # 2 x U x V: of the brightness, and of the differences between channels.
    levels: tuple[gradient_prior.Level, ...] = ()


def init_network(key: jax.Array, width: int) -> Params:
    """Two small networks, which at first leave the hand-set distribution as it is."""
    params = {}
    for keys, name in zip(jax.random.split(key, (2, 2)), _SIZES, strict=True):
        inputs, outputs = _SIZES[name]
        first, second, output = init_kernels(keys, (inputs, width, width, outputs))
        bias = jnp.zeros((2, width))
        params[name] = {"first": first, "second": second, "bias": bias, "output": output}
    return params


def probe_distribution(params: Params | None, picture: jax.Array) -> ProbeDistribution:
    """Without `params`, slow waves that are alike on all pixels and in all colours."""
    height, width, channels = picture.shape
    side = (height * width) ** 0.5
    down, across = np.mgrid[: min(height, _MOST_FREQUENCIES), : min(width, _MOST_FREQUENCIES)]
    frequencies = np.hypot(down, across)
    spectrum = np.float32(1 / (1 + (frequencies / (_CORNER * side**0.5)) ** 4))
    waves = jnp.stack([spectrum] * 2)
    if params is None:
        return ProbeDistribution(jnp.ones((height, width, 1), jnp.float32), waves)

    # Sizes beyond those of training are treated as the nearest of them.
    kind = [np.log(np.clip(side, 28, 224) / 64), float(channels > 1)]
    slant = np.minimum(down, across) / np.maximum(frequencies, 1)
    of_waves = [np.log1p(frequencies) - 2, 3 * frequencies / side - 1, slant]
    return ProbeDistribution(
        _correction(params, "pixel", _pixel_features(picture) + kind),
        waves * jnp.moveaxis(_correction(params, "wave", of_waves + kind), -1, 0),
    )


def with_gradient_prior(
    distribution: ProbeDistribution, params: Params | None, picture: jax.Array
) -> ProbeDistribution:
    """Adds guesses at the gradient at `picture`, if the weights have that network."""
    levels = gradient_prior.encode((params or {}).get(gradient_prior.WEIGHTS), picture)
    return distribution._replace(levels=levels)


def _pixel_features(picture: jax.Array) -> list[Any]:
    """Brightness and contrast near each pixel and further out, and its distance from the middle.

    The numbers bring each to about unit size. The shipped weights depend on them.
    """
    height, width, _ = picture.shape
    grey, side = picture.mean(axis=-1), (height * width) ** 0.5
    detail = (grey - gaussian_blur(grey, 1.0)) ** 2
    contrasts = [
        0.5 * jnp.log(gaussian_blur(detail, reach) + LEAST_CONTRAST**2) + 3.5
        for reach in (1.0, side / 16, side / 4)
    ]
    offsets = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    oddness = jnp.sqrt(jnp.mean((picture - picture.mean(axis=(0, 1))) ** 2, axis=-1))
    near_grey, near_oddness = gaussian_blur(grey, side / 16), gaussian_blur(oddness, side / 16)
    tones = [4 * grey - 2, 4 * near_grey - 2, 6 * near_oddness - 1]
    return [*contrasts, *tones, 3 * np.hypot(*offsets) - 2]


def _correction(params: Params, name: str, features: list[Any]) -> jax.Array:
    own = params[name]
    layers = [*zip((own["first"], own["second"]), own["bias"], strict=True), (own["output"], None)]
    inputs = jnp.stack(jnp.broadcast_arrays(*features), axis=-1).astype(jnp.float32)
    return jnp.exp(soft_clip(perceptron(inputs, layers), _LIMITS[name]))
