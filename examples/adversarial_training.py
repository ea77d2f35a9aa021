"""Trains a classifier against the fixed-radius attacker, all inside one jitted step.

python examples/adversarial_training.py

Each step attacks a batch of scikit-learn's 8 x 8 digits through the model's scores alone, and then
takes a gradient step on the worst inputs found. A model trained on clean digits is shown beside it.
Both are judged on other digits by projected gradient descent, which neither was trained against.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import zo_l2l_jax as zo

EPSILON = 0.125  # Two of the digits' 16 steps of grey.
ATTACKER = zo.pretrained("fixed_radius", norm="linf", epsilon=EPSILON)
MODEL = nn.Sequential([jnp.ravel, nn.Dense(64), nn.relu, nn.Dense(10)])  # For one image.
ADAM = optax.adam(0.01)
BATCH_SIZE, NUM_TEST = 16, 300


def margin(params: Any, image: jax.Array, label: jax.Array) -> jax.Array:
    """How far the true class leads the best other one. It is negative if the model is fooled."""
    logits = jnp.asarray(MODEL.apply(params, image))
    return logits[label] - jnp.max(logits, where=jnp.arange(10) != label, initial=-jnp.inf)


@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, None))
def attack(params: Any, key: jax.Array, image: Any, label: Any, num_queries: int) -> jax.Array:
    """The input with the least margin that so many queries find, for each image of a batch."""

    def query(_: int, state: Any) -> Any:
        points, state = ATTACKER.ask(state)
        return ATTACKER.tell(state, jax.vmap(margin, (None, 0, None))(params, points, label))

    return jax.lax.fori_loop(0, num_queries, query, ATTACKER.init(key, image)).x


@jax.jit
def train_step(state: Any, key: jax.Array, images: Any, labels: Any, num_queries: int) -> Any:
    params, adam_state = state
    attacked = attack(params, jax.random.split(key, len(images)), images, labels, num_queries)

    def loss(params: Any) -> jax.Array:
        logits = jax.vmap(MODEL.apply, (None, 0))(params, attacked)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    updates, adam_state = ADAM.update(jax.grad(loss)(params), adam_state)
    return optax.apply_updates(params, updates), adam_state


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, None))
def is_robust(params: Any, image: jax.Array, label: jax.Array, epsilon: float) -> jax.Array:
    """Whether the model stays right under projected gradient descent (Madry et al., 2018)."""

    def descend(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(margin, argnums=1)(params, x, label)
        change = jnp.clip(x - epsilon / 4 * jnp.sign(gradient) - image, -epsilon, epsilon)
        return jnp.clip(image + change, 0, 1), value

    return jax.lax.scan(descend, image, length=20)[1].min() > 0


def train(images: np.ndarray, labels: np.ndarray, num_steps: int, num_queries: int) -> Any:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    params = MODEL.init(key, images[0])
    state = params, ADAM.init(params)
    for step_key in jax.random.split(key, num_steps):
        rows = rng.choice(len(images), BATCH_SIZE)
        state = train_step(state, step_key, images[rows], labels[rows], num_queries)
    return state[0]


def main(num_steps: int = 300, num_queries: int = 40) -> dict[int, float]:
    """Returns the robust accuracy, by the number of queries that training gave the attacker."""
    digits = load_digits()
    images, labels, robust = digits.images[..., None].astype(np.float32) / 16, digits.target, {}
    test = images[:NUM_TEST], labels[:NUM_TEST]
    for queries in (0, num_queries):
        params = train(images[NUM_TEST:], labels[NUM_TEST:], num_steps, queries)
        clean, robust[queries] = (float(is_robust(params, *test, e).mean()) for e in (0.0, EPSILON))
        print(f"With {queries} queries: accuracy {clean:.0%}, under attack {robust[queries]:.0%}")
    return robust


if __name__ == "__main__":
    main()
