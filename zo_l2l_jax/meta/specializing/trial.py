"""One run of a candidate optimizer on one problem, as `minimize` would make it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.core.values import keep_best
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.tasks.trajectory import Recipe

# The shares of its budget at which a run is judged.
MILESTONES = np.array([1 / 8, 1 / 4, 1 / 2, 1], np.float32)


class Answers(NamedTuple):
    best: jax.Array
    least: jax.Array
    at_milestones: jax.Array  # The point that the run would have returned at each.


@struct.dataclass
class Trial(Job):
    """Works on flat vectors. The recipe's arrays are traced, so all candidates share a program."""

    recipe: Recipe
    options: Options
    key: jax.Array
    origin: Any

    @property
    def minimization(self) -> Minimization:
        return Minimization(self.recipe.build(), self.options, self.key, self.origin)

    @property
    def optimizer(self) -> Optimizer:  # type: ignore[override]
        return self.minimization.optimizer

    @property
    def num_steps(self) -> Any:
        return self.options.budget // self.optimizer.num_points

    def start(self) -> Run:
        run = self.minimization.start()
        first = run.state.points[0]
        never = jnp.array(jnp.inf, first.dtype)
        return run._replace(record=Answers(first, never, jnp.tile(first, (len(MILESTONES), 1))))

    def judge(self, run: Run, points: jax.Array, values: jax.Array) -> tuple[Any, Answers, None]:
        before = run.record
        best, least = keep_best(before.best, before.least, points, values.astype(points.dtype))
        verdict = self.optimizer.verdict(run.state)
        answer = jnp.where(verdict.is_noisy, verdict.x, best)
        is_ahead = run.steps < MILESTONES * self.num_steps
        at_milestones = jnp.where(is_ahead[:, None], answer[None], before.at_milestones)
        return values, Answers(best, least, at_milestones), None

    def is_running(self, run: Run) -> jax.Array:
        return self.minimization.is_running(run) & (run.steps < self.num_steps)
