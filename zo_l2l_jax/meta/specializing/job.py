"""One run of a candidate optimizer on one problem, as `minimize` would make it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.core.values import keep_best
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.tasks.trajectory import Recipe

_LEAST_GAIN = 1e-3  # A sum of squares that falls by a smaller share has stalled.


class Record(NamedTuple):
    best: jax.Array
    least: jax.Array
    at_milestones: jax.Array  # The point that the run would have returned at each.
    level: jax.Array  # The least value when it last gained.
    stalled_for: jax.Array  # The evaluations since.


@struct.dataclass
class TrainingJob(Job):
    """Works on flat vectors. The recipe's arrays are traced, so similar candidates share a program.

    Attributes:
      recipe: builds the optimizer.
      options: those of the run.
      key: its seed's.
      origin: the user's start.
      milestones: the numbers of evaluations at which the run is judged.
      patience: the evaluations after which a stalled sum of squares ends it, or infinity.
    """

    recipe: Recipe
    options: Options
    key: jax.Array
    origin: Any
    milestones: Any
    patience: Any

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
        never, firsts = jnp.array(jnp.inf, first.dtype), jnp.tile(first, (len(self.milestones), 1))
        return run._replace(record=Record(first, never, firsts, never, jnp.int32(0)))

    def judge(self, run: Run, points: jax.Array, outputs: jax.Array) -> tuple[Any, Record, None]:
        before = run.record
        values = outputs if self.options.num_residuals is None else jnp.sum(outputs**2, axis=1)
        best, least = keep_best(before.best, before.least, points, values.astype(points.dtype))
        verdict = self.optimizer.verdict(run.state)
        answer = jnp.where(verdict.is_noisy, verdict.x, best)
        is_ahead = run.steps * len(points) < self.milestones
        has_gained = (least < (1 - _LEAST_GAIN) * before.level) | (least == jnp.inf)
        record = Record(
            best,
            least,
            jnp.where(is_ahead[:, None], answer[None], before.at_milestones),
            jnp.where(has_gained, least, before.level),
            jnp.where(has_gained, 0, before.stalled_for + len(points)),
        )
        return outputs, record, None

    def is_running(self, run: Run) -> jax.Array:
        has_time = (run.steps < self.num_steps) & (run.record.stalled_for < self.patience)
        return self.minimization.is_running(run) & has_time
