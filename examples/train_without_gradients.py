"""Trains a Flax model on its error rate: `python -m examples.train_without_gradients`.

The error rate is made of steps, so its gradient is zero wherever it has one.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import zo_l2l_jax as zo

MODEL = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(2)])
OPTIMIZER = optax.adam(0.1)


def draw_batch(key: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Points in the plane, labelled by the parity of their quadrant."""
    points = jax.random.normal(key, (size, 2))
    return points, points.prod(axis=1) > 0


def error_rate(params: Any, points: jax.Array, labels: jax.Array) -> jax.Array:
    logits: Any = MODEL.apply(params, points)
    return jnp.mean(logits.argmax(axis=1) != labels)


@jax.jit
def train_step(params: Any, state: optax.OptState, key: jax.Array) -> tuple[Any, optax.OptState]:
    batch_key, direction_key = jax.random.split(key)
    # The queries must reach far enough to change some predictions.
    estimator = zo.value_and_grad(error_rate, num_queries=20, mu=0.2)
    _, estimate = estimator(params, direction_key, *draw_batch(batch_key, 256))
    updates, state = OPTIMIZER.update(estimate, state, params)
    return optax.apply_updates(params, updates), state


def main() -> tuple[float, float]:
    init_key, test_key, *keys = jax.random.split(jax.random.key(0), 302)
    test = draw_batch(test_key, 2000)
    params = MODEL.init(init_key, test[0])
    state, before = OPTIMIZER.init(params), float(error_rate(params, *test))
    for key in keys:
        params, state = train_step(params, state, key)
    after = float(error_rate(params, *test))
    print(f"The error rate on new points falls from {before:.1%} to {after:.1%}.")
    return before, after


if __name__ == "__main__":
    main()
