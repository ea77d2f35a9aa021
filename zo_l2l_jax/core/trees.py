"""What every optimizer does with pytrees."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

PyTree = Any


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` for pytrees. Leaves that both share are passed on as they are."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(tree: PyTree) -> PyTree:
    """Every leaf as a JAX array of floats. Those that are floats already keep their dtype."""

    def convert(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.floating) else float)

    return jax.tree.map(convert, tree)


def flatten(tree: PyTree, dtype: Any = None, xp: Any = jnp) -> tuple[Any, Callable[[Any], PyTree]]:
    """Joins the leaves into one vector, and returns it with the function that undoes this.

    That function gives each leaf its shape and its dtype back. It also takes a batch of vectors,
    whose leading axes every leaf then has.

    Args:
      tree: holds arrays of floats.
      dtype: of the vector. By default the widest among the leaves, and at least float32.
      xp: `jax.numpy`, or NumPy, which keeps float64 whatever JAX's mode.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(xp.asarray, tree))
    forms = [(leaf.shape, leaf.dtype) for leaf in leaves]
    ends = list(itertools.accumulate(math.prod(shape) for shape, _ in forms))
    if dtype is None:
        dtype = xp.float64 if any(leaf.dtype == xp.float64 for leaf in leaves) else xp.float32

    def unflatten(flat: Any) -> PyTree:
        parts = (
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape).astype(own)
            for end, (shape, own) in zip(ends, forms, strict=True)
        )
        return jax.tree.unflatten(structure, parts)

    parts = [leaf.astype(dtype).ravel() for leaf in leaves]
    return xp.concatenate(parts or [xp.zeros(0, dtype)]), unflatten
