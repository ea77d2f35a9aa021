"""Reading the residuals that a function returns, in any pytree, as one vector."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.trees import PyTree, is_traced
from zo_l2l_jax.minimization.reading import Reader, is_array_like, real_array


class ResidualReader(Reader):
    """Learns the form of the residuals from the first that are finite, and holds all others to it.

    Attributes:
      loss: what turns a vector of residuals into a value.
      shape: that of the vector. Until the form is known it is (1,), which holds a failure's NaN.
    """

    loss: Loss

    def __init__(self, loss: Loss | None = None) -> None:
        self.loss, self.shape = loss or Loss(), (1,)
        self._form: tuple[Any, list[tuple[int, ...]]] | None = None
        self._is_settled = False
        self._labellers: list[Callable[[np.ndarray], Any]] = []

    def read(self, returned: Any, batch: tuple[int, ...] = ()) -> Any:
        """An array of shape `batch + shape`. A failed call may return any shape, with a NaN."""
        given, structure = jax.tree.flatten(returned, is_leaf=is_array_like)
        leaves = [real_array(leaf, "residuals") for leaf in given]
        if not any(leaf.size for leaf in leaves):
            raise InputError(f"residuals returned {returned!r:.60}. Return at least one number.")
        failure, is_concrete = np.full(batch + self.shape, np.nan), not is_traced(leaves)
        if is_concrete and not any(np.isfinite(leaf).any() for leaf in leaves):
            return failure
        # A list as long as the batch may hold a row for each point, or a part of every row.
        is_ambiguous = self._form is None and type(returned) is list and batch == (len(given),)
        if is_ambiguous or any(leaf.shape[: len(batch)] != batch for leaf in leaves):
            raise InputError(
                f"residuals returned {jax.tree.unflatten(structure, map(np.shape, leaves))!r:.200} "
                f"as the shape for {batch[0]} points. With batched=True, return an array with a "
                "row for each point, as numpy.stack makes, or a tuple or a dictionary of such."
            )
        parts = [leaf.reshape(*batch, leaf.size // math.prod(batch)) for leaf in leaves]
        rows = (np if is_concrete else jnp).concatenate(parts, axis=-1)
        if is_concrete and not np.isfinite(rows).all(axis=-1).any():
            return failure
        form = (structure, [leaf.shape[len(batch) :] for leaf in leaves])
        if self._form is None:
            self.expect(rows.shape[-1:])
            self._form, self.layout = (
                form,
                _layout(jax.tree.unflatten(structure, leaves), len(batch)),
            )
            self._labellers = [_labeller(None if batch else leaf) for leaf in given]
        if form != self._form:
            old, new = (jax.tree.unflatten(*each) for each in (self._form, form))
            raise InputError(
                f"The shape of the residuals changed from {old!r:.200} to {new!r:.200}. Return the "
                "same residuals at every point, or NaN where that is not possible."
            )
        return rows

    def expect(self, shape: tuple[int, ...]) -> None:
        if self._is_settled and shape != self.shape:
            raise InputError(
                f"The number of residuals changed from {self.shape[0]} to {shape[0]}. Known points "
                "and journals must have the residuals that the function returns."
            )
        self.shape, self._is_settled = shape, True

    def unflatten(self, vector: Any) -> PyTree:
        """Undoes `read`, as far as the form is known."""
        if self._form is None:  # Every evaluation has come from a journal.
            return _arranged(self.layout, iter(vector)) if self.layout else vector
        structure, shapes = self._form
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        leaves = (
            label(vector[end - math.prod(shape) : end].reshape(shape))
            for label, shape, end in zip(self._labellers, shapes, ends, strict=True)
        )
        return jax.tree.unflatten(structure, leaves)


def _layout(node: Any, batch_axes: int) -> dict[str, Any]:
    """Containers other than dictionaries with text for keys are noted as lists or tuples."""
    if hasattr(node, "shape"):
        return {"shape": list(node.shape[batch_axes:])}
    if type(node) is dict and all(isinstance(key, str) for key in node):
        return {"dict": {key: _layout(node[key], batch_axes) for key in sorted(node)}}
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    return {"list" if type(node) is list else "tuple": [_layout(x, batch_axes) for x in children]}


def _arranged(layout: dict[str, Any], numbers: Iterator[Any]) -> PyTree:
    [(kind, parts)] = layout.items()
    if kind == "shape":
        return np.fromiter(numbers, np.float64, math.prod(parts)).reshape(parts)[()]
    if kind == "dict":
        return {key: _arranged(part, numbers) for key, part in parts.items()}
    return (list if kind == "list" else tuple)(_arranged(part, numbers) for part in parts)


def _labeller(leaf: Any) -> Callable[[np.ndarray], Any]:
    """Gives an array the labels of `leaf`, if that is a Series or a DataFrame."""
    if not hasattr(leaf, "iloc"):
        return lambda array: array[()]
    kind, axes = type(leaf), leaf.axes
    return lambda array: kind(array, *axes)
