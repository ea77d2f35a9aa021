"""Fits a small Flax model to its macro F1 score, which has no gradient.

python examples/fit_metric.py

The data is the 400 MNIST digits (LeCun, Cortes and Burges) that come with the package.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset

NUM_TRAINING = 300


class Classifier(nn.Module):
    """A linear model on a 6 x 6 thumbnail: 370 parameters."""

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        thumbnails = nn.avg_pool(images[:, 2:-2, 2:-2] / 255, (4, 4), strides=(4, 4))
        features = thumbnails.reshape(len(images), -1)
        return nn.Dense(10)(features - features.mean(axis=1, keepdims=True))


def macro_f1(params: Any, images: jax.Array, labels: jax.Array) -> jax.Array:
    """The mean over the classes of the harmonic mean of precision and recall."""
    predicted = jax.nn.one_hot(jnp.argmax(jnp.asarray(Classifier().apply(params, images)), 1), 10)
    actual = jax.nn.one_hot(labels, 10)
    hits = (predicted * actual).sum(axis=0)
    return jnp.mean(2 * hits / jnp.maximum((predicted + actual).sum(axis=0), 1))


def main() -> dict[str, float]:
    digits = load_dataset("mnist", "test", source="embedded")
    order = jax.random.permutation(jax.random.key(0), len(digits.labels))
    images, labels = jnp.asarray(digits.images)[order], jnp.asarray(digits.labels)[order]
    training = images[:NUM_TRAINING], labels[:NUM_TRAINING]
    held_out = images[NUM_TRAINING:], labels[NUM_TRAINING:]
    start = Classifier().init(jax.random.key(1), images)

    # `start` holds JAX arrays, so the whole run is compiled.
    result = zo.minimize(lambda params: -macro_f1(params, *training), start, max_evals=20_000)

    scores = {
        "training, before": float(macro_f1(start, *training)),
        "training, after": -result.fun,
        "held out, after": float(macro_f1(result.x, *held_out)),
    }
    for name, score in scores.items():
        print(f"Macro F1, {name}: {score:.2f}")
    return scores


if __name__ == "__main__":
    main()
