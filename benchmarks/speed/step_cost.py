"""ZO-SGD's step on a cheap function beside evosax's OpenES: `python -m benchmarks.step_cost`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from absl import app
from evosax.algorithms import Open_ES

import zo_l2l_jax as zo
from benchmarks.speed.timing import time_in_turn

POPULATION = 20


def sphere(points: jax.Array) -> jax.Array:
    return jnp.sum(points**2, axis=1)


@functools.partial(jax.jit, static_argnums=2)
def run_zo_sgd(key: jax.Array, x0: jax.Array, num_steps: int) -> jax.Array:
    optimizer = zo.zo_sgd(1 / x0.size, num_queries=POPULATION - 1, mu=0.01)

    def step(state: Any, _: None) -> tuple[Any, None]:
        points, state = optimizer.ask(state)
        return optimizer.tell(state, sphere(points)), None

    return jax.lax.scan(step, optimizer.init(key, x0), length=num_steps)[0].x


@functools.partial(jax.jit, static_argnums=2)
def run_open_es(key: jax.Array, x0: jax.Array, num_steps: int) -> jax.Array:
    strategy = Open_ES(population_size=POPULATION, solution=x0)
    params = strategy.default_params

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, sphere(points), state, params)[0], None

    keys = jax.random.split(key, num_steps)
    return jax.lax.scan(step, strategy.init(key, x0, params), keys)[0].mean


def main(_: list[str]) -> None:
    for dimension, num_steps in ((1_000, 2_000), (100_000, 30)):
        arguments = (jax.random.key(0), jnp.ones(dimension), num_steps)
        runs = {"ours": run_zo_sgd, "theirs": run_open_es}
        calls = {name: functools.partial(run, *arguments) for name, run in runs.items()}
        ours, theirs = (each.seconds / num_steps for each in time_in_turn(calls, 5).values())
        print(
            f"d = {dimension:>7,}: ZO-SGD {ours * 1e6:,.0f} us a step, "
            f"OpenES {theirs * 1e6:,.0f} us; ratio {ours / theirs:.2f}"
        )


if __name__ == "__main__":
    app.run(main)
