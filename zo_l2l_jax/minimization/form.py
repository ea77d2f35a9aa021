"""The form in which the user sees points, and its relation to rows of numbers."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.minimization.kinds import Choice, Integer, Variable
from zo_l2l_jax.minimization.series import labelled


class Form:
    """Holds no values, so that a result can keep it.

    Args:
      x0: the user's start, which may hold `Variable`s.
      start: the same as a pytree of arrays.
      index: the labels of a Series.
      as_jax: whether the user's real variables are JAX arrays.
    """

    def __init__(self, x0: Any, start: PyTree, index: Any = None, as_jax: bool = False) -> None:
        self.index, self.as_jax = index, as_jax
        self.like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), start)
        self._leaves = jax.tree.leaves(self.like)
        self._structure: Any = jax.tree.structure(self.like)
        self._ends = np.cumsum([leaf.size for leaf in self._leaves]).tolist()
        self.dimension: int = self._ends[-1]
        # For each array, the part of x0 that it stands for, if that is not shown as floats.
        self._typed = [node if _is_typed(node) else None for node in self.nodes(x0)]

    def nodes(self, x: PyTree) -> list[Any]:
        """The parts of `x` that stand for each array of the start."""
        return self._structure.flatten_up_to(x)

    def rows(self, points: PyTree) -> np.ndarray:
        """A batch of points, as a matrix of float64."""
        pairs = zip(jax.tree.leaves(points), self._leaves, strict=True)
        parts = [np.asarray(leaf).reshape(len(leaf), like.size) for leaf, like in pairs]
        return np.concatenate(parts, axis=1, dtype=np.float64, casting="unsafe")

    def row(self, x: PyTree) -> np.ndarray:
        return self.rows([np.asarray(leaf)[None] for leaf in jax.tree.leaves(x)])[0]

    def tree(self, rows: np.ndarray) -> PyTree:
        """Undoes `row` or `rows`, in new arrays."""
        parts = (
            rows[..., end - like.size : end]
            .reshape(rows.shape[:-1] + like.shape)
            .astype(like.dtype)
            for like, end in zip(self._leaves, self._ends, strict=True)
        )
        return jax.tree.unflatten(self._structure, parts)

    def present(self, x: PyTree, typed: bool = True) -> PyTree:
        """One point or a batch as the function takes it: with ints and choices, if `typed`."""

        def leaf(numbers: Any, like: Any, node: Any) -> Any:
            if typed and node is not None:
                return _present(node, np.asarray(numbers), numbers.ndim - like.ndim)
            return jnp.asarray(numbers) if self.as_jax else numbers[()]

        leaves = map(leaf, jax.tree.leaves(x), self._leaves, self._typed)
        return jax.tree.unflatten(self._structure, leaves)

    def label(self, x: PyTree) -> PyTree:
        return x if self.index is None else labelled(x, self.index)

    @property
    def is_unnamed(self) -> bool:
        """Whether the variables are known by their places alone."""
        return self.index is None and jax.tree_util.treedef_is_leaf(self._structure)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Such as `rate`, `peak.width`, `weights[2, 0]` or `x[1]`."""
        if self.index is not None:
            return tuple(map(str, self.index))
        names = []
        for path, leaf in jax.tree.leaves_with_path(self.like):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                stem = "x" + jax.tree_util.keystr(path)
            names += [stem + (str(list(at)) if at else "") for at in np.ndindex(leaf.shape)]
        return tuple(names)

    @functools.cached_property
    def discrete(self) -> dict[int, Integer | Choice]:
        """The variables that are shown as ints or choices, by their places in a row."""
        found = {}
        for node, like, end in zip(self._typed, self._leaves, self._ends, strict=True):
            leaves = jax.tree.leaves(node)
            for place in range(like.size if leaves else 0):
                if _is_typed(leaf := leaves[place % len(leaves)]):
                    found[end - like.size + place] = leaf
        return found

    def columns(self, rows: np.ndarray, as_text: bool = False) -> list[np.ndarray]:
        """Each variable's floats, ints or choices. The last may be given `as_text`."""
        columns = list(rows.T)
        for place, variable in self.discrete.items():
            if as_text and isinstance(variable, Choice):
                columns[place] = np.array(variable._labels, object)[columns[place].astype(int)]
            else:
                columns[place] = variable._present(columns[place])
        return columns

    def cells(self, x: PyTree, batch: tuple[int, ...] = ()) -> np.ndarray:
        """Undoes `present` as far as a flat array of objects, or a `batch` of such."""
        parts = []
        for node, given, like in zip(self._typed, self.nodes(x), self._leaves, strict=True):
            if node is None or isinstance(node, Integer):
                array = np.asarray(given, np.float64)
                if array.shape != batch + like.shape:
                    raise ValueError(f"{array.shape} is not {batch + like.shape}")
                parts.append(array.reshape(*batch, like.size))
                continue
            for item in _items(node, given):
                things = np.fromiter(item if batch else [item], object)
                if len(things) != math.prod(batch):
                    raise ValueError(f"{len(things)} is not {batch}")
                parts.append(things.reshape(*batch, 1))
        return np.concatenate(parts, axis=-1)


def _is_typed(node: Any) -> bool:
    return any(isinstance(leaf, Integer | Choice) for leaf in jax.tree.leaves(node))


def _present(node: Any, numbers: np.ndarray, batch_axes: int) -> Any:
    """A list of numbers is one array, unless it holds a discrete variable."""
    if type(node) in (list, tuple):
        parts = (np.asarray(numbers.take(i, batch_axes)) for i in range(len(node)))
        return type(node)(_present(*pair, batch_axes) for pair in zip(node, parts, strict=True))
    return node._present(numbers) if isinstance(node, Variable) else numbers[()]


def _items(node: Any, given: Any) -> list[Any]:
    if type(node) not in (list, tuple):
        return [given]
    return [item for pair in zip(node, given, strict=True) for item in _items(*pair)]
