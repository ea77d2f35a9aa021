"""The meta-objective, the paper's equation 4, over one unrolled window."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.paper.estimators import coordinatewise_estimate
from zo_l2l_jax.optimizers.paper.samplers import QueryRNNState
from zo_l2l_jax.tasks.base import Task
from zo_l2l_jax.tasks.linearized import linearized_values, value_and_gradient


@dataclasses.dataclass(frozen=True)
class Oracle:
    """How meta-training reads the objective.

    Attributes:
      gradient: "autodiff", or "coordinatewise" (equation 5) when JAX cannot differentiate it.
      real_queries: whether the optimizer's queries are evaluated, or answered from the gradient.
      mu: the coordinatewise estimator's smoothing parameter.
      chunk_size: the coordinates that it probes in one call.
    """

    gradient: str = "autodiff"
    real_queries: bool = False
    mu: float = 1e-3
    chunk_size: int = 64

    def __post_init__(self) -> None:
        if self.gradient not in ("autodiff", "coordinatewise"):
            raise InputError(f"Unknown gradient '{self.gradient}'. Use autodiff or coordinatewise.")

    def probe(self, task: Task, problem: Any, x: jax.Array, key: jax.Array) -> tuple[Any, Any]:
        """The value and the gradient at `x`, both as constants."""
        x = jax.lax.stop_gradient(x)
        if self.gradient == "autodiff":
            (value, _), gradient = value_and_gradient(task, problem, x, key)
            return value, gradient

        def objective(points: jax.Array) -> jax.Array:
            return _query(task, problem, points, key)

        return objective(x[None])[0], coordinatewise_estimate(
            objective, x, self.mu, self.chunk_size
        )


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

    As in the authors' code, the queried values are constants: the gradient reaches the QueryRNN
    only through the directions that multiply them.

    Args:
      optimizer: built by `zeroth_order`, from the weights being differentiated.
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

    def step(carry: Any, t: jax.Array) -> tuple[Any, Any]:
        state, gradient = carry
        points, state = optimizer.ask(state)
        points = jax.lax.stop_gradient(points)
        if oracle.real_queries:
            values = _query(task, problem, points, jax.random.fold_in(key, t - 1))
        else:
            values = linearized_values(points, gradient)
        state = optimizer.tell(state, values)

        value, gradient = oracle.probe(task, problem, state.x, jax.random.fold_in(key, t))
        # Has f's value and gradient, so BPTT neither stores nor differentiates the objective.
        surrogate = value + jnp.sum(gradient * (state.x - jax.lax.stop_gradient(state.x)))
        loss = t.astype(value.dtype) * surrogate
        if isinstance(state.sampler_state, QueryRNNState):
            loss += penalty_weight * jnp.sum(state.sampler_state.output**2)
        return (state, gradient), (loss, value)

    _, gradient = oracle.probe(task, problem, state.x, jax.random.fold_in(key, steps[0] - 1))
    (state, _), (losses, values) = jax.lax.scan(step, (state, gradient), steps)
    return losses.sum(), (state, values[-1])


def _query(task: Task, problem: Any, points: jax.Array, key: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return task.query(problem, points, key)[0]
