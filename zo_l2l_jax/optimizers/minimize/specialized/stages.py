"""What the optimizers that work in stages share."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.outcome import Outcome
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import is_traced

T = TypeVar("T")


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, which outside a compiled program would compile both sides at every call."""
    if is_traced(condition):
        return cond(condition, lambda _: if_true(), lambda _: if_false(), None)
    return if_true() if condition else if_false()


def totals(told: Any, dtype: Any) -> jax.Array:
    """The value, or the sum of squares, at each point."""
    values = jnp.asarray(told.value if isinstance(told, Outcome) else told, dtype)
    return values if values.ndim == 1 else jnp.sum(values**2, axis=1)


def only(is_kept: jax.Array, rows: T) -> T:
    """The rows that are kept. Under `jit` their number is fixed, so one stands in for the rest."""
    if not is_traced(is_kept):
        return jax.tree.map(lambda leaf: leaf[np.asarray(is_kept)], rows)
    order = jnp.where(is_kept, jnp.arange(len(is_kept)), is_kept.argmax())
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], rows)
