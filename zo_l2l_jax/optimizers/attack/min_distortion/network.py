"""The attacker's two small networks, and what they see of a search."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.threat import room
from zo_l2l_jax.optimizers.attack.min_distortion.geometry import blur, unit_rms

Params = dict[str, Any]

NUM_MAPS = 16
NUM_SCALARS = 10


def value_features(
    clean: jax.Array, perturbation: jax.Array, gradient: jax.Array, doubt: jax.Array
) -> jax.Array:
    """Returns NUM_MAPS maps that describe each value and its neighbourhood.

    All are of order 1, whatever the scale of the scores or the size of the image.
    """
    descent, moved = _squash(-unit_rms(gradient)), _squash(unit_rms(perturbation))
    sharp = jnp.stack([descent, moved, clean, jnp.abs(descent), jnp.abs(moved)])
    near_descent, near_moved, near_clean, near_slope, near_change = blur(sharp)
    detail = 4.0 * (clean - near_clean)
    wide_slope, wide_detail = blur(jnp.stack([near_slope, jnp.abs(detail)]), spread=2)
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
    shapes = {
        "context": (2 * width, NUM_SCALARS + NUM_MAPS),
        "first": (width, NUM_MAPS),
        "second": (width, width),
        "shifts": (2 * width, 2 * width),
    }
    draw = jax.nn.initializers.lecun_normal(in_axis=1, out_axis=0)
    keys = jax.random.split(key, len(shapes))
    params = {n: draw(k, s) for k, (n, s) in zip(keys, shapes.items(), strict=True)}
    return params | {
        "shifts": 0.3 * params["shifts"],
        "context_bias": jnp.zeros(2 * width),
        "maps": jnp.zeros((num_maps, width)),
        "scalars": jnp.zeros((num_scalars, 2 * width)),
    }


def apply_network(
    params: Params, maps: jax.Array, scalars: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Runs one perceptron on every value, with biases set by the search as a whole.

    Args:
      params: from `init_network`.
      maps: NUM_MAPS x C x H x W features.
      scalars: NUM_SCALARS features of the whole search.

    Returns:
      The output maps and the output scalars, all softly bounded by 3.
    """
    hidden = maps.reshape(NUM_MAPS, -1)
    summary = jnp.concatenate([scalars, hidden.mean(axis=1)])
    context = jnp.tanh(params["context"] @ summary + params["context_bias"])
    first_bias, second_bias = (params["shifts"] @ context).reshape(2, -1, 1)
    hidden = jax.nn.relu(params["first"] @ hidden + first_bias)
    hidden = jax.nn.relu(params["second"] @ hidden + second_bias)
    outputs = (params["maps"] @ hidden).reshape(-1, *maps.shape[1:])
    return _bound(outputs), _bound(params["scalars"] @ context)


def _bound(values: jax.Array) -> jax.Array:
    return 3.0 * jnp.tanh(values / 3.0)
