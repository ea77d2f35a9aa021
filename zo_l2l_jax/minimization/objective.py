"""The user's function, and how it is to be called."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from zo_l2l_jax.core.optimizer import PyTree


@dataclasses.dataclass(frozen=True)
class Objective:
    """`key` is None unless `fun` takes a PRNG key after the point."""

    fun: Callable[..., Any]
    batched: bool
    key: jax.Array | None

    def arguments(self, x: PyTree, index: Any) -> tuple[Any, ...]:
        """The arguments of the call that begins with evaluation number `index`."""
        return (x,) if self.key is None else (x, jax.random.fold_in(self.key, index))
