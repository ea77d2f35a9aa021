"""Stochastic binary classification with a non-convex least-squares loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.tasks.base import Report


class Examples(NamedTuple):
    features: Any
    labels: Any


def generate_examples(seed: Any, dimension: int, num_examples: int) -> Examples:
    """Gaussian features, labelled by the side of a Gaussian hyperplane that they fall on."""
    random = np.random.default_rng(seed)
    truth = random.standard_normal(dimension, np.float32)
    features = random.standard_normal((num_examples, dimension), np.float32)
    return Examples(features, (features @ truth > 0).astype(np.float32))


def squared_error(points: jax.Array, examples: Examples) -> jax.Array:
    """`mean_i (y_i - sigmoid(x . features_i))^2` for each point x."""
    predictions = jax.nn.sigmoid(points @ examples.features.T)
    return jnp.mean((examples.labels[None] - predictions) ** 2, axis=1)


@struct.dataclass
class BinaryClassification:
    """The optimizer sees a minibatch's loss; the report gives the loss on all the examples."""

    batch_size: int = struct.field(pytree_node=False, default=64)

    def start(self, problem: Examples, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, problem.features.shape[1:], problem.features.dtype)

    def query(
        self, problem: Examples, points: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, Report]:
        chosen = jax.random.randint(key, (self.batch_size,), 0, len(problem.labels))
        minibatch = Examples(problem.features[chosen], problem.labels[chosen])
        return squared_error(points, minibatch), {"loss": squared_error(points[:1], problem)[0]}
