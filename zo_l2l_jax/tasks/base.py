"""What evaluation and meta-training need from a family of problems."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
from flax import struct

from zo_l2l_jax.core.trees import flatten

Report = dict[str, jax.Array]


class Task(Protocol):
    """A pytree of what the problems share. A problem is a pytree of what sets one apart."""

    def start(self, problem: Any, key: jax.Array) -> jax.Array:
        """The first point."""

    def query(self, problem: Any, points: jax.Array, key: jax.Array) -> tuple[jax.Array, Report]:
        """The values at a batch of points, and measurements at the first, "loss" among them.

        A stochastic task draws one minibatch from `key`, which all the points share.
        """


@struct.dataclass
class FunctionTask:
    """The problems of a user's `loss(x, problem, key)`, all started at `x0`."""

    loss: Callable[[Any, Any, jax.Array], jax.Array] = struct.field(pytree_node=False)
    x0: Any

    def start(self, problem: Any, key: jax.Array) -> jax.Array:
        return flatten(self.x0)[0]

    def query(self, problem: Any, points: jax.Array, key: jax.Array) -> tuple[jax.Array, Report]:
        _, unflatten = flatten(self.x0)
        values = jax.vmap(lambda x: self.loss(unflatten(x), problem, key))(points)
        return values, {"loss": values[0]}
