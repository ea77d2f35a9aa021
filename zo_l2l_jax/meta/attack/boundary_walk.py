"""Training of the boundary walk's probes against the gradients of classifiers.

Probes that are signed by the model's answers and averaged give an estimate of the boundary's
normal. Its angle to the true normal has a closed form. Probes that are too alike bias the
estimate, and probes that are too varied leave it noisy, so the best distribution lies between.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models.surrogate import Surrogate
from zo_l2l_jax.optimizers.attack.boundary_walk import network
from zo_l2l_jax.optimizers.attack.boundary_walk.probes import draw_latents, render


def boundary_normals(model: Any, pictures: np.ndarray) -> np.ndarray:
    """The unit gradients of a classifier's margin, over the values that have room to lower it."""
    black = np.zeros_like(pictures[0])
    domain = Domain(black, black + 1, black.dtype, channels_first=False)
    surrogate, no_classes = Surrogate(model, pictures, domain, None), np.zeros(0)
    normals = np.stack([surrogate.gradient(each, no_classes, -1)[0] for each in pictures])
    normals *= np.where(normals > 0, pictures > 0, pictures < 1)
    return normals / np.sqrt(np.sum(normals**2, axis=(1, 2, 3), keepdims=True))


def alignment(
    distribution: network.ProbeDistribution, normal: jax.Array, key: jax.Array, num_probes: float
) -> jax.Array:
    """The squared cosine between a unit `normal` and its estimate from that many answers."""
    latents = draw_latents(key, distribution, normal.shape[2], jax.random.normal)
    probe, to_latents = jax.vjp(lambda each: render(distribution, each), latents)
    (sensed,) = to_latents(normal)
    signal = sum(jnp.sum(each**2) for each in sensed)
    mean_estimate = jnp.sum(render(distribution, sensed) ** 2) / signal
    return signal / (mean_estimate + jnp.pi / 2 * jnp.sum(probe**2) / num_probes)


def probe_loss(
    params: Params, pictures: jax.Array, normals: jax.Array, key: jax.Array, num_probes: float
) -> jax.Array:
    """The mean logarithm of the factor by which the estimates lengthen the way to the boundary."""

    def loss(picture: jax.Array, normal: jax.Array, key: jax.Array) -> jax.Array:
        waves = network.probe_distribution(params, picture)
        distribution = network.with_gradient_prior(waves, params, picture)
        return -0.5 * jnp.log(alignment(distribution, normal, key, num_probes))

    return jax.vmap(loss)(pictures, normals, jax.random.split(key, len(pictures))).mean()
