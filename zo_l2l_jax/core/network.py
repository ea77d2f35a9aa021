"""The small network with which every learned optimizer corrects its hand-set rules.

It is a multilayer perceptron whose output layer starts at zero, so that an untrained optimizer
follows its rules exactly. Each optimizer stores the layers under names of its own.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

Params = dict[str, Any]  # Weights by name, as a weights file holds them.
Layer = tuple[Any, Any]  # A kernel, and a bias or None.


def init_kernels(
    keys: Iterable[jax.Array], sizes: Sequence[int], *, features_first: bool = False
) -> list[jax.Array]:
    """The kernels between layers of these `sizes`: a random one for each key, and then zeros."""
    shapes = [pair[::-1] if features_first else pair for pair in itertools.pairwise(sizes)]
    draw = jax.nn.initializers.lecun_normal(*((1, 0) if features_first else (0, 1)))
    hidden = [draw(key, shape) for key, shape in zip(keys, shapes[:-1], strict=True)]
    return [*hidden, jnp.zeros(shapes[-1])]


def perceptron(
    inputs: jax.Array,
    layers: Sequence[Layer],
    activation: Callable[[jax.Array], jax.Array] = jnp.tanh,
    *,
    features_first: bool = False,
) -> jax.Array:
    """Applies the layers in the dtype of `inputs`, with `activation` after all but the last.

    The features lie along the last axis, and a kernel is inputs x outputs. With `features_first`,
    they lie along the first axis of a vector or a matrix, and a kernel is outputs x inputs.
    """
    values = inputs
    for index, (kernel, bias) in enumerate(layers):
        values, kernel = activation(values) if index else values, jnp.asarray(kernel, inputs.dtype)
        values = kernel @ values if features_first else values @ kernel
        if bias is not None:
            values += jnp.broadcast_to(jnp.asarray(bias, inputs.dtype), values.shape)
    return values


def soft_clip(values: jax.Array, limit: float) -> jax.Array:
    """Leaves small values nearly as they are, and keeps all within `limit` of zero."""
    return limit * jnp.tanh(values / limit)
