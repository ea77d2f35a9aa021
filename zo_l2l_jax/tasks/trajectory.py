"""Trajectories of a fixed length on a task's problems, which every experiment is made of."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.parallel import map_over_devices
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.tasks.base import Report, Task

# (task, problem, state before `tell`, state after it) -> more measurements.
Observer = Callable[[Any, Any, Any, Any], Report]


@struct.dataclass
class Recipe:
    """A call that builds an optimizer. Recipes that differ only in `arrays` share a compilation."""

    factory: Callable[..., Optimizer] = struct.field(pytree_node=False)
    constants: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)
    arrays: dict[str, Any]

    @classmethod
    def of(cls, factory: Callable[..., Optimizer], **arguments: Any) -> "Recipe":
        """Floats and weights are traced; counts, names and the like stay constants."""
        traced = {k: v for k, v in arguments.items() if isinstance(v, float | Mapping)}
        constants = sorted((k, v) for k, v in arguments.items() if k not in traced)
        return cls(factory, tuple(constants), traced)

    def build(self) -> Optimizer:
        return self.factory(**dict(self.constants), **self.arrays)


def rounds_of_steps(optimizer: Optimizer, num_steps: int) -> np.ndarray:
    """The index of the round of ask and tell in which each step moves the point."""
    return np.flatnonzero(np.tile(optimizer.moves, num_steps))[:num_steps]


@dataclasses.dataclass
class _Rollout(Job):
    optimizer: Optimizer
    task: Task
    problem: Any
    minibatch_key: jax.Array
    step_of_round: jax.Array
    observe: Observer | None

    def answer(self, run: Run, points: jax.Array) -> tuple[jax.Array, Report]:
        key = jax.random.fold_in(self.minibatch_key, self.step_of_round[run.steps])
        return self.task.query(self.problem, points, key)

    def judge(self, run: Run, points: jax.Array, answers: Any) -> tuple[jax.Array, None, Report]:
        values, report = answers
        return values, None, report

    def review(self, before: Run, after: Run, report: Report) -> Report:
        if self.observe is None:
            return report
        return report | self.observe(self.task, self.problem, before.state, after.state)


def rollout(
    optimizer: Optimizer,
    task: Task,
    problem: Any,
    key: jax.Array,
    num_steps: int,
    observe: Observer | None = None,
) -> Report:
    """Runs one problem, and stacks the task's report on the point that each step starts from."""
    start_key, optimizer_key, minibatch_key = jax.random.split(key, 3)
    moving_rounds = rounds_of_steps(optimizer, num_steps)
    step_of_round = jnp.asarray(np.searchsorted(moving_rounds, np.arange(moving_rounds[-1] + 1)))
    job = _Rollout(optimizer, task, problem, minibatch_key, step_of_round, observe)
    run = Run(optimizer.init(optimizer_key, task.start(problem, start_key)))
    _, reports = compiled_loop(job, run, len(step_of_round))
    return jax.tree.map(lambda stacked: stacked[moving_rounds], reports)


@functools.partial(jax.jit, static_argnames=("num_steps", "observe", "chunk_size", "gather"))
def rollouts(
    recipe: Recipe,
    task: Task,
    problems: Any,
    seed: int,
    run_ids: Any,
    *,
    num_steps: int,
    observe: Observer | None = None,
    chunk_size: int | None = None,
    gather: bool = True,
) -> Report:
    """Runs a batch of problems over all devices; `map_over_devices` has the last two arguments.

    A run's random stream depends only on `seed` and its row (problem, trial) of `run_ids`, so it
    is the same for every optimizer, device count and chunk size.
    """

    def run(shared: Any, item: Any) -> Report:
        (recipe, task, seed), (problem, run_id) = shared, item
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), run_id[0]), run_id[1])
        return rollout(recipe.build(), task, problem, key, num_steps, observe)

    return map_over_devices(
        run, (recipe, task, seed), (problems, run_ids), chunk_size=chunk_size, gather=gather
    )
