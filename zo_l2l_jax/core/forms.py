"""Reading the numbers that a user gives: alone, or in the form of `x0`. They may be traced."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.trees import PyTree, is_traced


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Checks the argument `name`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= value < 2**63 or value != int(value):
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def lists_as_arrays(tree: Any, name: str) -> PyTree:
    """Makes every leaf an array. A list of numbers is one array; a list of arrays is a pytree."""

    def shape_of_numbers(node: Any) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return () if np.isscalar(node) else None
        shapes = {shape_of_numbers(item) for item in node}
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(node), *inner)

    def convert(leaf: Any) -> Any:
        array = leaf if is_traced(leaf) else np.asarray(leaf)
        if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
            raise InputError(f"{name} holds {leaf!r:.60}. Give real numbers.")
        return array

    return jax.tree.map(convert, tree, is_leaf=lambda node: shape_of_numbers(node) is not None)


def spread_over(x: PyTree, value: Any, name: str) -> PyTree:
    """Spreads a number, an array or a prefix of the pytree over the leaves of `x`.

    What is not traced becomes NumPy's float64.
    """

    def spread(numbers: Any, leaf: Any) -> Any:
        if is_traced(numbers):
            return jnp.broadcast_to(jnp.asarray(numbers), leaf.shape)
        return np.broadcast_to(np.asarray(numbers, np.float64), leaf.shape)

    def descend(part: Any, subtree: PyTree) -> PyTree:
        if jax.tree_util.all_leaves([part]) or jax.tree_util.all_leaves([subtree]):
            return jax.tree.map(lambda leaf: spread(part, leaf), subtree)
        return jax.tree.map(descend, part, subtree, is_leaf=lambda node: node is not part)

    value = lists_as_arrays(value, name)
    try:
        return descend(value, x)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, x)
        raise InputError(
            f"{name} does not fit x0, of shape {shapes!r:.200}. Give a number, or the form of x0."
        ) from error
