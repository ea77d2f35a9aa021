"""Fits a small Flax model to its macro F1 score, which has no gradient.

python examples/fit_metric.py

The data is the 400 MNIST digits (LeCun, Cortes and Burges) that come with the package.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset

NUM_TRAINING = 300
MODEL = nn.Dense(10)  # On a 6 x 6 thumbnail: 370 parameters.


def load_thumbnails() -> tuple[np.ndarray, np.ndarray]:
    """Shuffled digits, each as 36 numbers of mean 0, and their labels."""
    digits = load_dataset("mnist", "test", source="embedded")
    cells = digits.images[:, 2:-2, 2:-2].reshape(-1, 6, 4, 6, 4) / 255
    features = cells.mean(axis=(2, 4)).reshape(-1, 36)
    order = np.random.default_rng(0).permutation(len(features))
    return (features - features.mean(axis=1, keepdims=True))[order], digits.labels[order]


@jax.jit
def macro_f1(params: Any, features: jax.Array, labels: jax.Array) -> jax.Array:
    """The mean over the classes of the harmonic mean of precision and recall."""
    scores: Any = MODEL.apply(params, features)
    predicted, actual = jax.nn.one_hot(scores.argmax(axis=1), 10), jax.nn.one_hot(labels, 10)
    hits = (predicted * actual).sum(axis=0)
    return jnp.mean(2 * hits / jnp.maximum((predicted + actual).sum(axis=0), 1))


def main(seed: int = 0) -> dict[str, float]:
    features, labels = load_thumbnails()
    training = features[:NUM_TRAINING], labels[:NUM_TRAINING]
    held_out = features[NUM_TRAINING:], labels[NUM_TRAINING:]
    start = jax.jit(MODEL.init)(jax.random.key(seed), features)

    # `start` holds JAX arrays, so the whole run is compiled.
    result = zo.minimize(lambda params: -macro_f1(params, *training), start, max_evals=10_000)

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
