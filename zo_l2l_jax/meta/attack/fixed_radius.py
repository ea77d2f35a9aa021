"""Training of the fixed-radius attacker's textures against a classifier's inner features.

A margin is roughly linear in a classifier's pooled features, with weights that an attacker does
not know. So textures are good if, for random weights, one of them moves the features far
their way. That mean of maxima grows with both the strength and the variety of the textures.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.optimizers.attack.fixed_radius.network import draw_textures

# Maps NHWC pictures to their features, and a function that carries a gradient back to the pictures.
Features = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]

_NUM_MARGINS = 256
_SOFTNESS = 0.3  # The temperature of the maximum, relative to a typical gain.


def reach(features: jax.Array, key: jax.Array) -> jax.Array:
    """The log of how far the best texture moves a random margin. Row 0 is the clean picture's."""
    shifts = features[1:] - features[0]
    gains = shifts @ jax.random.normal(key, (shifts.shape[1], _NUM_MARGINS))
    # A soft maximum, so that a texture which seldom wins still learns.
    softness = _SOFTNESS * jnp.sqrt(jnp.mean(gains**2))
    return jnp.log(jnp.mean(softness * jax.nn.logsumexp(gains / softness, axis=0)))


def texture_gradient(
    params: Params, key: jax.Array, picture: jax.Array, amplitude: float, features: Features
) -> tuple[Params, jax.Array]:
    """The gradient of the negative `reach` on one picture, and that `reach`."""
    draw_key, margin_key = jax.random.split(key)
    textured, to_params = jax.vjp(lambda p: _textured(p, draw_key, picture, amplitude), params)
    values, to_pictures = features(np.asarray(textured))
    value, gradient = _reach_and_gradient(values, margin_key)
    return to_params(-to_pictures(np.asarray(gradient)))[0], value


@jax.jit
def _textured(params: Params, key: jax.Array, picture: jax.Array, amplitude: float) -> jax.Array:
    textured = jnp.clip(picture + amplitude * draw_textures(params, key, picture), 0, 1)
    return jnp.concatenate([picture[None], textured])


_reach_and_gradient = jax.jit(jax.value_and_grad(reach))
