"""A differentiable task in the limit of small mu, where one backward pass answers all queries."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.tasks.base import Report, Task


def linearized_values(points: jax.Array, gradient: jax.Array) -> jax.Array:
    """`f(point) - f(first point)` to first order. Estimators read only such differences."""
    return jnp.dot(points - points[:1], gradient, precision="highest")


def value_and_gradient(
    task: Task, problem: Any, x: jax.Array, key: jax.Array
) -> tuple[tuple[jax.Array, Report], jax.Array]:
    """The value, the report and the true gradient at `x`."""

    def value(x: jax.Array) -> tuple[jax.Array, Report]:
        values, report = task.query(problem, x[None], key)
        return values[0], report

    with full_precision():
        return jax.value_and_grad(value, has_aux=True)(x)


@struct.dataclass
class Linearized:
    """Answers a task's queries from its gradient. For cheap screening, never for results."""

    task: Task

    def start(self, problem: Any, key: jax.Array) -> jax.Array:
        return self.task.start(problem, key)

    def query(self, problem: Any, points: jax.Array, key: jax.Array) -> tuple[jax.Array, Report]:
        (_, report), gradient = value_and_gradient(self.task, problem, points[0], key)
        return linearized_values(points, gradient), report
