"""The small network that corrects the quadratic optimizer's hand-set constants.

With its output layer at zero, as `init_params` leaves it, every control is zero and the
optimizer follows its hand-set rules.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params as Params
from zo_l2l_jax.core.network import init_kernels, perceptron
from zo_l2l_jax.optimizers.minimize.quadratic.state import NUM_FIT_FEATURES

NUM_FEATURES = NUM_FIT_FEATURES + 8


class Controls(NamedTuple):
    """Each is the logarithm of a factor on one constant."""

    radius: jax.Array
    doubt: jax.Array  # How uncertain the model may be before a point is spent on improving it.
    reach: jax.Array  # The distance of such a point.
    metric_rate: jax.Array
    metric_floor: jax.Array
    locality: jax.Array  # How much sooner far points are forgotten than old ones.
    cubic: jax.Array  # This and the next two scale variances in the model.
    far: jax.Array
    outlier: jax.Array
    signal: jax.Array  # How far the function must vary across the region, against its noise.
    worth: jax.Array  # The least gain that is worth a step, against the noise.


def init_params(key: jax.Array, width: int = 8) -> Params:
    """Returns untrained weights, with a hidden layer of the given width."""
    hidden, output = init_kernels([key], (NUM_FEATURES, width, len(Controls._fields)))
    return {
        "hidden_kernel": hidden,
        "hidden_bias": jnp.zeros(width),
        "output_kernel": output,
        "output_bias": jnp.zeros(len(Controls._fields)),
    }


def controls(params: Params | None, features: jax.Array) -> Controls:
    """Applies the network to features of about unit size. None stands for no network."""
    if params is None:
        return Controls(*jnp.zeros(len(Controls._fields), features.dtype))
    features = jnp.where(jnp.isnan(features), 0, jnp.clip(features, -2, 2))
    hidden = params["hidden_kernel"], params["hidden_bias"]
    # Half as much per hidden unit, so that a perturbation of all weights stays moderate.
    output = params["output_kernel"] / 2, params["output_bias"]
    return Controls(*perceptron(features, [hidden, output]))
