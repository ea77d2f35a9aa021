"""Random probes: cosine waves and guesses at the gradient, or white noise on feature vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.attack.boundary_walk import gradient_prior
from zo_l2l_jax.optimizers.attack.boundary_walk.network import ProbeDistribution
from zo_l2l_jax.optimizers.attack.images import rms

_MOST_COLOURS = 4  # More channels are taken for unrelated features.
_BROADENING = 6.0  # How soon the waves are evened out, by the answers for each value.


def takes_waves(shape: tuple[int, ...]) -> bool:
    """Whether an image is a plane of colours, however small, on which waves make sense."""
    return min(shape[:2]) > 1 and shape[2] <= _MOST_COLOURS


def broadened(distribution: ProbeDistribution, answers_per_value: Any) -> ProbeDistribution:
    """Evens out the waves, since the answers so far have told most about the strongest ones."""
    power = 1 / (1 + _BROADENING * answers_per_value)
    return distribution._replace(waves=distribution.waves**power)


def draw(key: jax.Array, distribution: ProbeDistribution | None, weights: jax.Array) -> jax.Array:
    """A probe with a root mean square of 1, weighted value by value.

    A guess at the gradient has its own emphasis, and heeds only the weights that are zero.
    """
    if distribution is None:
        noise = weights * jax.random.normal(key, weights.shape, jnp.float32)
    else:
        weighted = distribution._replace(pixels=distribution.pixels * weights / rms(weights))
        latents = draw_latents(key, weighted, weights.shape[2], _uniform)
        noise = (weights > 0) * render(weighted, latents)
    return noise / rms(noise)


def draw_latents(
    key: jax.Array, distribution: ProbeDistribution, channels: int, sample: Callable[..., Any]
) -> list[jax.Array]:
    """The C x U x V coefficients of the waves, and then the latents of the gradient prior."""
    shapes = enumerate(gradient_prior.latent_shapes(distribution.levels))
    of_prior = [sample(jax.random.fold_in(key, index), shape) for index, shape in shapes]
    return [sample(key, (channels, *distribution.waves.shape[1:])), *of_prior]


def render(distribution: ProbeDistribution, latents: list[jax.Array]) -> jax.Array:
    """The H x W x C probe for these latents. It is linear in them."""
    (pixels, spectra, levels), (of_waves, *of_prior) = distribution, latents
    brightness = of_waves.mean(axis=0)
    waves = spectra[0] * brightness + spectra[1] * (of_waves - brightness)
    rows, columns = map(_cosines, pixels.shape[:2], waves.shape[1:])
    probe = pixels * jnp.einsum("cuv,hu,wv->hwc", waves, rows, columns)
    return probe + gradient_prior.decode(levels, of_prior)


def _uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, jnp.float32, -1, 1)


def _cosines(size: int, count: int) -> np.ndarray:
    """The `count` slowest orthonormal cosine waves on `size` points, one a column."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, range(count)) / size)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
