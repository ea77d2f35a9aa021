"""`zo.attack` on a user's own jitted MNIST network, beside that network alone.

`python -m benchmarks.own_model`, on an idle machine.
"""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.speed.timing import time_in_turn
from zo_l2l_jax.data import load_dataset

_NUM_IMAGES = flags.DEFINE_integer("num_images", 8, "The images of one call.")
_MAX_QUERIES = flags.DEFINE_integer("max_queries", 4200, "For each image.")
_BATCH_SIZES = (21, 84)
_OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "chunk_size=4": {"chunk_size": 4},
    "compiled=False": {"compiled": False},
}


class LeNet(nn.Module):
    """The architecture of the shipped victim, written the usual way. Speed needs no training."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for features in (20, 50):
            x = nn.max_pool(nn.relu(nn.Conv(features, (5, 5), padding="VALID")(x)), (2, 2), (2, 2))
        return nn.Dense(10)(nn.relu(nn.Dense(500)(x.reshape(len(x), -1))))


def classify(network: Callable[[Any], jax.Array], batch: jax.Array, count: int) -> None:
    for _ in range(count // len(batch)):
        network(batch).block_until_ready()


def main(_: list[str]) -> None:
    images = load_dataset("mnist", "test", source="embedded").images / np.float32(255)
    network = jax.jit(functools.partial(LeNet().apply, LeNet().init(jax.random.key(0), images[:1])))
    count = _NUM_IMAGES.value * _MAX_QUERIES.value // _BATCH_SIZES[-1] * _BATCH_SIZES[-1]
    queries = {}

    def attack(name: str) -> None:
        options = {"max_queries": _MAX_QUERIES.value, **_OPTIONS[name]}
        queries[name] = zo.attack(network, images[: _NUM_IMAGES.value], **options).queries.sum()

    calls: dict[str, Callable[[], Any]] = {
        name: functools.partial(attack, name) for name in _OPTIONS
    }
    bare = {
        f"alone, batches of {size}": functools.partial(
            classify, network, jnp.asarray(np.resize(images, (size, 28, 28, 1))), count
        )
        for size in _BATCH_SIZES
    }
    timings = time_in_turn(calls | bare, repeats=2)
    rates = {name: queries.get(name, count) / timing.seconds for name, timing in timings.items()}
    same_batches = rates[next(iter(bare))]
    for name, rate in rates.items():
        compiling = timings[name].compile_seconds
        print(
            f"{name:24}{rate:8,.0f} a second{rate / same_batches:6.2f}{compiling:6.1f} s compiling"
        )


if __name__ == "__main__":
    app.run(main)
