"""The meta-objective, the paper's equation 4, over one unrolled window."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.step import Job, Run, full_precision
from zo_l2l_jax.optimizers.paper.estimators import coordinatewise_estimate
from zo_l2l_jax.tasks.base import Task
from zo_l2l_jax.tasks.linearized import linearized_values, value_and_gradient


@dataclasses.dataclass(frozen=True)
class Oracle:
    """How meta-training reads the objective.

    Attributes:
      gradient: "autodiff", or "coordinatewise" (equation 5) when JAX cannot differentiate it.
      real_queries: whether the optimizer's queries are evaluated, or answered from the gradient.
      through_queries: whether the meta-gradient passes through the values of real queries. That
        makes it exact for any design; the paper takes them as constants.
      mu: the coordinatewise estimator's smoothing parameter.
      chunk_size: the coordinates that it probes in one call.
    """

    gradient: str = "autodiff"
    real_queries: bool = False
    through_queries: bool = False
    mu: float = 1e-3
    chunk_size: int = 64

    def __post_init__(self) -> None:
        if self.gradient not in ("autodiff", "coordinatewise"):
            raise InputError(
                f"Unknown gradient '{self.gradient}'. Use autodiff, coordinatewise or evolution."
            )

    def probe(self, task: Task, problem: Any, x: jax.Array, key: jax.Array) -> tuple[Any, Any]:
        """The value and the gradient at `x`, both as constants."""
        x = jax.lax.stop_gradient(x)
        if self.gradient == "autodiff":
            (value, _), gradient = value_and_gradient(task, problem, x, key)
            return value, gradient

        def objective(points: jax.Array) -> jax.Array:
            with full_precision():
                return task.query(problem, points, key)[0]

        return objective(x[None])[0], coordinatewise_estimate(
            objective, x, self.mu, self.chunk_size
        )


@dataclasses.dataclass
class _Window(Job):
    """Steps that report the value at the point which they start from, and their penalty."""

    optimizer: Optimizer
    task: Task
    problem: Any
    key: jax.Array
    oracle: Oracle

    def value(self, run: Run) -> tuple[jax.Array, jax.Array]:
        """The value and the gradient at the run's point, the former differentiable in it."""
        x, key = run.state.x, jax.random.fold_in(self.key, run.steps)
        value, gradient = self.oracle.probe(self.task, self.problem, x, key)
        # Has f's value and gradient, so BPTT neither stores nor differentiates the objective.
        return value + jnp.sum(gradient * (x - jax.lax.stop_gradient(x))), gradient

    def answer(self, run: Run, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = points if self.oracle.through_queries else jax.lax.stop_gradient(points)
        value, gradient = self.value(run)
        if self.oracle.real_queries:
            key = jax.random.fold_in(self.key, run.steps)
            return self.task.query(self.problem, points, key)[0], value
        return linearized_values(points, gradient), value

    def judge(self, run: Run, points: jax.Array, answers: Any) -> tuple[jax.Array, None, Any]:
        values, value = answers
        sampler_state = getattr(run.state, "sampler_state", None)
        output = getattr(sampler_state, "output", jnp.zeros(()))  # A QueryRNN's.
        return values, None, (value, jnp.sum(output**2))


def meta_loss(
    optimizer: Optimizer,
    task: Task,
    problem: Any,
    state: Any,
    key: jax.Array,
    steps: jax.Array,
    oracle: Oracle,
    penalty_weight: float,
) -> tuple[jax.Array, tuple[Any, jax.Array]]:
    """`sum_t t * f(x_t) + penalty_weight * |o_t|^2`, differentiable in the optimizer's weights.

    As in the authors' code, the queried values are by default constants: the gradient reaches the
    QueryRNN only through the directions that multiply them.

    Args:
      optimizer: built from the weights being differentiated.
      task: the family of problems.
      problem: one of them.
      state: the optimizer's state before the window.
      key: the trajectory's stream of minibatches.
      steps: the window's consecutive t, counted from 1 at the trajectory's start.
      oracle: how to read the objective.
      penalty_weight: the paper's lambda.

    Returns:
      The meta-loss; then the state after the window and the last f(x_t).
    """
    job = _Window(optimizer, task, problem, key, oracle)
    run, (values, penalties) = compiled_loop(job, Run(state, steps=steps[0] - 1), len(steps))
    # x_t is where step t ends, and step t + 1 starts.
    values = jnp.append(values[1:], job.value(run)[0])
    loss = jnp.sum(steps.astype(values.dtype) * values + penalty_weight * penalties)
    return loss, (run.state, values[-1])


def validation_score(losses: Any) -> float:
    """What checkpoints and baselines are chosen by: mostly the final loss, and a little speed."""
    return float(0.8 * losses[..., -1].mean() + 0.2 * losses.mean())
