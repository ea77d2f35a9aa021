"""The interface that every optimizer shares."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

PyTree = Any


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A zeroth-order optimizer: three pure functions that work under jit, vmap and scan.

    Attributes:
      init: `(key, x0) -> state`. `x0` is any pytree, and `state.x` the current point.
      ask: `state -> (points, state)`. Every leaf of `points` has a leading axis of queries.
      tell: `(state, values) -> state`, given the objective's value at each point.
      num_points: how many points each `ask` returns. The first is the centre of the others.
      moves: the repeating pattern of rounds of ask and tell that move `state.x`.
    """

    init: Callable[[jax.Array, PyTree], Any]
    ask: Callable[[Any], tuple[PyTree, Any]]
    tell: Callable[[Any, Any], Any]
    num_points: int
    moves: tuple[bool, ...] = (True,)
