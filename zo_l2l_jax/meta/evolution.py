"""Meta-training of any minimizer by evolution strategies.

Whole runs are scored, so there is no truncation bias, and neither the objectives nor
the optimizer's discrete choices need a gradient.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.optimizer import Optimizer, PyTree
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.core.trees import flatten
from zo_l2l_jax.minimization.job import Minimization

_NEGLIGIBLE_SPREAD = 0.03  # In log loss. Runs that differ by less teach little.


class Losses(NamedTuple):
    """Of the point that the optimizer takes for the best."""

    last: jax.Array
    mean: jax.Array  # Over the steps of the budget, so that it rewards speed.


@dataclasses.dataclass
class _ScoredJob(Job):
    """Keeps the last loss and the sum of all as its record."""

    optimizer: Optimizer
    values: Callable[[PyTree, jax.Array], jax.Array]
    loss: Callable[[PyTree], jax.Array]
    enough: float

    def answer(self, run: Run, points: PyTree) -> jax.Array:
        return self.values(points, run.steps)

    def judge(self, run: Run, points: PyTree, values: jax.Array) -> tuple[Any, Any, None]:
        loss = self.loss(self.optimizer.verdict(run.state).x)
        return values, (loss, run.record[1] + loss), None

    def is_running(self, run: Run) -> jax.Array:
        has_converged = self.optimizer.verdict(run.state).has_converged
        return jnp.logical_not(has_converged | (run.record[0] < self.enough))


def score_run(
    job: Minimization,
    values: Callable[[PyTree, jax.Array], jax.Array],
    loss: Callable[[PyTree], jax.Array],
    *,
    enough: float = -jnp.inf,
) -> Losses:
    """Runs a minimization for its budget, which may be traced, and scores it.

    Args:
      job: the optimizer, its start and its options.
      values: `(points, step) -> values`, as the optimizer is to see them.
      loss: the true worth of one point.
      enough: a loss below this ends the run early.
    """
    first = job.start()._replace(record=(loss(job.origin), jnp.zeros(())))
    scored = _ScoredJob(job.optimizer, values, loss, enough)
    num_steps = job.options.budget // scored.optimizer.num_points
    run, _ = compiled_loop(scored, first, num_steps)
    last = loss(scored.optimizer.verdict(run.state).x)
    return Losses(last, (run.record[1] + (num_steps - run.steps) * last) / num_steps)


def evolution_gradient(
    loss: Callable[[PyTree, jax.Array], jax.Array],
    params: PyTree,
    key: jax.Array,
    *,
    sigma: float,
    num_pairs: int,
    negligible: float = _NEGLIGIBLE_SPREAD,
    over_runs: Callable[..., Any] = jax.vmap,
) -> tuple[PyTree, jax.Array]:
    """Estimates the gradient of `loss(params, key)` from mirrored perturbations of the weights.

    All perturbations meet the same random numbers. The losses are divided by their spread, or the
    easy problems, where they span twenty orders of magnitude, would drown the rugged ones.
    `over_runs` makes a function of one perturbation into one of all.

    Returns:
      The estimate, and the mean loss.
    """
    noise_key, run_key = jax.random.split(key)
    flat, unravel = flatten(params)
    noise = jax.random.normal(noise_key, (num_pairs, flat.size))
    noise = jnp.concatenate([noise, -noise])
    losses = over_runs(lambda row: loss(unravel(flat + sigma * row), run_key))(noise)
    scores = (losses - losses.mean()) / (losses.std() + negligible)
    return unravel(scores @ noise / len(noise)), losses.mean()
