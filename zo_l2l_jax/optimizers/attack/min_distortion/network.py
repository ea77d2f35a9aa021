"""The attacker's two small networks, and what they see of a search."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params, init_kernels, perceptron, soft_clip
from zo_l2l_jax.core.threat import room
from zo_l2l_jax.optimizers.attack.images import box_blur, unit_rms
from zo_l2l_jax.optimizers.attack.min_distortion.estimator import cell_size

NUM_MAPS = 16
NUM_SCALARS = 10
_OUTPUT_LIMIT = 3.0


def value_features(
    clean: jax.Array, perturbation: jax.Array, gradient: jax.Array, doubt: jax.Array
) -> jax.Array:
    """Returns NUM_MAPS maps that describe each value and its neighbourhood.

    All are of order 1, whatever the scale of the scores or the size of the image.
    """
    descent, moved = _squash(-unit_rms(gradient)), _squash(unit_rms(perturbation))
    cell = cell_size(clean.shape)
    sharp = jnp.stack([descent, moved, clean, jnp.abs(descent), jnp.abs(moved)])
    near_descent, near_moved, near_clean, near_slope, near_change = box_blur(sharp, cell)
    detail = 4.0 * (clean - near_clean)
    wide_slope, wide_detail = box_blur(jnp.stack([near_slope, jnp.abs(detail)]), 2 * cell)
    across_channels = jnp.broadcast_to(descent.mean(0, keepdims=True), clean.shape)
    return jnp.stack(
        [
            descent,
            jnp.abs(descent),
            2.0 * near_descent,
            across_channels,
            2.0 * near_slope - 1.0,
            2.0 * wide_slope - 1.0,
            moved,
            jnp.abs(moved),
            2.0 * near_moved,
            2.0 * near_change,
            moved * descent,
            2.0 * clean - 1.0,
            2.0 * room(clean, descent) - 1.0,
            detail,
            3.0 * wide_detail,
            2.0 * doubt - 1.0,
        ]
    )


def _squash(values: jax.Array) -> jax.Array:
    return values * jax.lax.rsqrt(1.0 + jnp.abs(values))


def init_network(key: jax.Array, width: int, num_maps: int, num_scalars: int) -> Params:
    """Returns a network with this many output maps and scalars, all zero at first."""
    keys, sizes = jax.random.split(key, 4), (NUM_MAPS, width, width, num_maps)
    first, second, maps = init_kernels(keys[1:3], sizes, features_first=True)
    sizes = (NUM_SCALARS + NUM_MAPS, 2 * width, 2 * width, num_scalars)
    context, shifts, scalars = init_kernels(keys[::3], sizes, features_first=True)
    of_search = {"context": context, "context_bias": jnp.zeros(2 * width), "scalars": scalars}
    return of_search | {"shifts": 0.3 * shifts, "first": first, "second": second, "maps": maps}


def apply_network(
    params: Params, maps: jax.Array, scalars: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Runs one perceptron on every value, with biases set by the search as a whole.

    Args:
      params: from `init_network`.
      maps: NUM_MAPS x C x H x W features.
      scalars: NUM_SCALARS features of the whole search.

    Returns:
      The output maps and the output scalars, all softly bounded.
    """
    values = maps.reshape(NUM_MAPS, -1)
    summary = jnp.concatenate([scalars, values.mean(axis=1)])
    context = jnp.tanh(params["context"] @ summary + params["context_bias"])
    biases = (params["shifts"] @ context).reshape(2, -1, 1)
    layers = [(params["first"], biases[0]), (params["second"], biases[1]), (params["maps"], None)]
    maps = perceptron(values, layers, jax.nn.relu, features_first=True).reshape(-1, *maps.shape[1:])
    return soft_clip(maps, _OUTPUT_LIMIT), soft_clip(params["scalars"] @ context, _OUTPUT_LIMIT)
