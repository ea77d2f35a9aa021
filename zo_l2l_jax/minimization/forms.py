"""Reading numbers that a user gives in the form of `x0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import PyTree


def lists_as_arrays(tree: Any, name: str) -> PyTree:
    """Makes every leaf an array. A list of numbers is one array; a list of arrays is a pytree."""

    def shape_of_numbers(node: Any) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return () if np.isscalar(node) else None
        shapes = {shape_of_numbers(item) for item in node}
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(node), *inner)

    def convert(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.core.Tracer):
            raise InputError(
                "minimize cannot run under jit, vmap or grad; it compiles the run itself. "
                "Use an optimizer's init, ask and tell there."
            )
        array = np.asarray(leaf)
        if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
            raise InputError(f"{name} holds {leaf!r:.60}. Give real numbers.")
        return array

    return jax.tree.map(convert, tree, is_leaf=lambda node: shape_of_numbers(node) is not None)


def spread_over(start: PyTree, value: Any, name: str) -> PyTree:
    """Spreads a number, an array or a prefix of the pytree over the leaves of `start`."""

    def spread(array: np.ndarray, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.broadcast_to(array.astype(np.float64), x.shape), subtree)

    value = lists_as_arrays(value, name)
    try:
        return jax.tree.map(spread, value, start)
    except ValueError as error:
        shapes = jax.tree.map(np.shape, start)
        raise InputError(
            f"{name} does not fit x0, of shape {shapes!r:.200}. Give a number, or the form of x0."
        ) from error
