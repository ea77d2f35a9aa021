"""The points that `tell` is given beside their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.trees import PyTree, is_traced
from zo_l2l_jax.core.values import as_array


def read_points(points: Any, x: PyTree) -> tuple[PyTree, int]:
    """Returns them as arrays, with their number. Each leaf must be a batch of that leaf of `x`."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    try:
        given = [as_array(leaf) for leaf in structure.flatten_up_to(points)]
    except (TypeError, ValueError):
        given = []
    count = len(given[0]) if given and given[0].ndim else -1
    if [leaf.shape for leaf in given] != [(count, *np.shape(leaf)) for leaf in leaves]:
        raise InputError(
            f"tell got points that do not fit x0, of shape {jax.tree.map(np.shape, x)!r:.200}. "
            "Give them as ask does, with a leading axis of points, also for a single one."
        )
    return structure.unflatten(given), count


def in_steps(take: Callable[..., Any], state: Any, rows: PyTree, size: int) -> Any:
    """Hands any number of rows to a function that is compiled for `size` of them.

    It calls `state = take(state, rows, is_real, steps_left)`, and fills the last step up.
    """
    count = len(jax.tree.leaves(rows)[0])
    numbers = np.arange(-(-count // size) * size).reshape(-1, size)
    rows = jax.tree.map(lambda leaf: leaf[numbers % max(count, 1)], rows)
    steps = rows, numbers < count, np.arange(len(numbers), dtype=np.int32)[::-1]
    if len(numbers) > 1 and is_traced((state, rows)):
        state = jax.tree.map(jnp.asarray, state)
        return jax.lax.scan(lambda state, step: (take(state, *step), None), state, steps)[0]
    for index in range(len(numbers)):
        state = take(state, *jax.tree.map(lambda leaf, index=index: leaf[index], steps))
    return state
