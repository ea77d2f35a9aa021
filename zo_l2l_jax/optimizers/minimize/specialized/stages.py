"""What the optimizers that work in stages share."""

from collections.abc import Callable
from typing import Any, TypeVar

from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import is_traced

T = TypeVar("T")


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, which outside a compiled program would compile both sides at every call."""
    if is_traced(condition):
        return cond(condition, lambda _: if_true(), lambda _: if_false(), None)
    return if_true() if condition else if_false()
