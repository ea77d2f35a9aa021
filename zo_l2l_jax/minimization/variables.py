"""The user's variables: their start, their bounds, their kinds, and which span decades."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import lists_as_arrays
from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.minimization.kinds import CHOICE, REAL, Real, Variable, spans_decades

Logs = Literal["never", "declared", "guessed"]


class Variables(NamedTuple):
    """Every field is a pytree of arrays in the form of `x0`. A choice is given by its place."""

    start: PyTree
    lower: PyTree
    upper: PyTree
    is_log: PyTree
    kind: PyTree


def holds_jax_arrays(x0: Any) -> bool:
    starts = (leaf.start if isinstance(leaf, Real) else leaf for leaf in jax.tree.leaves(x0))
    return any(isinstance(start, jax.Array) for start in starts)


def has_discrete(x0: Any) -> bool:
    declared = (leaf for leaf in jax.tree.leaves(x0) if isinstance(leaf, Variable))
    return any(np.any(leaf._kind() != REAL) for leaf in declared)


def has_guess(x0: Any) -> bool:
    """Whether the user has given any variable its start."""
    return any(not isinstance(leaf, Variable) or leaf._has_guess() for leaf in jax.tree.leaves(x0))


def starts_of(x0: Any) -> PyTree:
    """`x0` as arrays, with each `Variable` at its start."""
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(x0) if isinstance(leaf, jax.Array))
    if any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        raise InputError(
            "x0 holds a PRNG key, which is no variable. Of an nnx module give only the parameters, "
            "from `graph, x0, rest = nnx.split(model, nnx.Param, ...)`, and call "
            "`nnx.merge(graph, x, rest)` in your function."
        )
    starts = jax.tree.map(lambda leaf: leaf._start() if isinstance(leaf, Variable) else leaf, x0)
    return lists_as_arrays(starts, "x0")


def read_variables(x0: Any, bounds: Any, *, compiled: bool, logs: Logs = "guessed") -> Variables:
    """Checks the user's arguments.

    Args:
      x0: the start, whose leaves may be `Variable`s.
      bounds: None, or in a form that `read_bounds` takes. They hold beside the declared ones.
      compiled: whether the objective takes JAX's dtypes.
      logs: which variables to search in logarithms: none, those that the user has declared so, or
        also those whose bounds span decades.
    """
    start = jax.tree.map(functools.partial(_as_floats, compiled), starts_of(x0))
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise InputError("x0 holds no numbers. Give at least one variable.")
    lower, upper = read_bounds(bounds, start, must_hold=True)
    log = jax.tree.map(lambda _: np.nan, start)  # Neither 1 nor 0: the user is silent.
    kind = jax.tree.map(lambda leaf: np.full(leaf.shape, REAL, np.int8), start)
    if any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(x0)):
        log = _declared(x0, np.nan, lambda leaf: np.nan if leaf.log is None else leaf.log)
        kind = _declared(x0, REAL, lambda leaf: leaf._kind())
        kind = jax.tree.map(lambda leaf: leaf.astype(np.int8), kind)
        lower, upper = _within(x0, start, kind, lower, upper)
    start = jax.tree.map(
        lambda x, *sides: np.asarray(np.clip(x, *sides), x.dtype), start, lower, upper
    )

    def is_log(log: np.ndarray, low: np.ndarray, high: np.ndarray, kind: np.ndarray) -> np.ndarray:
        is_guessed = np.isnan(log) & spans_decades(low, high) & (kind == REAL) & (logs == "guessed")
        return np.asarray(is_guessed | (log == 1) & (logs != "never"))

    return Variables(start, lower, upper, jax.tree.map(is_log, log, lower, upper, kind), kind)


def _declared(x0: Any, default: Any, read: Callable[[Variable], Any]) -> PyTree:
    """What `read` gives for each `Variable` of `x0`, or `default`, in the form of the start."""

    def declared(leaf: Any) -> Any:
        value, leaf = (read(leaf), leaf._start()) if isinstance(leaf, Variable) else (default, leaf)
        filled = np.full(np.shape(leaf), value, np.float64)
        return filled[()] if np.isscalar(leaf) else filled

    return lists_as_arrays(jax.tree.map(declared, x0), "x0")


def _within(x0: Any, start: PyTree, kind: PyTree, lower: PyTree, upper: PyTree) -> list[PyTree]:
    """The narrower of the given bounds and the declared ones, whole for discrete variables."""
    lows, highs = read_bounds(
        (
            _declared(x0, -np.inf, lambda leaf: leaf._sides()[0]),
            _declared(x0, np.inf, lambda leaf: leaf._sides()[1]),
        ),
        start,
    )

    def narrowed(sign: int, given: np.ndarray, own: np.ndarray, kind: np.ndarray) -> np.ndarray:
        if np.any((kind == CHOICE) & np.isfinite(given)):
            raise InputError("A Choice has no bounds. Give the others theirs by Real and Integer.")
        side = np.minimum(sign * given, sign * own)
        return sign * np.where(kind == REAL, side, np.floor(side))

    sides = ((-1, lower, lows), (1, upper, highs))
    return [jax.tree.map(functools.partial(narrowed, sign), *pair, kind) for sign, *pair in sides]


def _as_floats(compiled: bool, leaf: np.ndarray) -> np.ndarray:
    dtype = np.dtype(np.float64) if leaf.dtype.kind in "biu" else leaf.dtype
    leaf = leaf.astype(jax.dtypes.canonicalize_dtype(dtype) if compiled else dtype)
    if not np.isfinite(leaf).all():
        raise InputError("x0 holds NaN or infinity. Give a finite starting point.")
    return leaf
