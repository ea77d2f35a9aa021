"""The small networks that correct the quadratic optimizer's hand-set constants.

One serves a descent, and the other the choice among valleys. With its output layer at zero, as it
is at first, every control is zero and the
optimizer follows its hand-set rules.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params as Params
from zo_l2l_jax.core.network import init_kernels, perceptron
from zo_l2l_jax.optimizers.minimize.quadratic.state import NUM_FIT_FEATURES

NUM_FEATURES = NUM_FIT_FEATURES + 8
_NUM_VALLEY_FEATURES = 9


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


class ValleyControls(NamedTuple):
    """Each is the logarithm of a factor on one constant of `valleys.py`."""

    patience: jax.Array
    polish: jax.Array
    roughness: jax.Array
    survey: jax.Array
    tabu: jax.Array


def init_params(key: jax.Array, width: int = 8) -> Params:
    """Returns untrained weights for a descent, with a hidden layer of the given width."""
    return _untrained(key, NUM_FEATURES, width, len(Controls._fields))


def init_valley_params(key: jax.Array, width: int = 4) -> Params:
    """Returns untrained weights for the choice among valleys. They go beside the others."""
    return {"valleys": _untrained(key, _NUM_VALLEY_FEATURES, width, len(ValleyControls._fields))}


def controls(params: Params | None, features: jax.Array) -> Controls:
    """Applies a descent's network to features of about unit size. None stands for no network."""
    return Controls(*_apply(params, features, len(Controls._fields)))


def valley_controls(params: Params | None, features: jax.Array) -> ValleyControls:
    """The same for the other network, which the weights of release 0.2.0 lack."""
    own = None if params is None else params.get("valleys")
    return ValleyControls(*_apply(own, features, len(ValleyControls._fields)))


def _untrained(key: jax.Array, inputs: int, width: int, outputs: int) -> Params:
    hidden, output = init_kernels([key], (inputs, width, outputs))
    return {
        "hidden_kernel": hidden,
        "hidden_bias": jnp.zeros(width),
        "output_kernel": output,
        "output_bias": jnp.zeros(outputs),
    }


def _apply(params: Any, features: jax.Array, outputs: int) -> jax.Array:
    if params is None:
        return jnp.zeros(outputs, features.dtype)
    features = jnp.where(jnp.isnan(features), 0, jnp.clip(features, -2, 2))
    hidden = params["hidden_kernel"], params["hidden_bias"]
    # Half as much per hidden unit, so that a perturbation of all weights stays moderate.
    output = params["output_kernel"] / 2, params["output_bias"]
    return perceptron(features, [hidden, output])
