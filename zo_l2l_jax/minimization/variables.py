"""The user's variables: their start, their bounds, and which of them span decades."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import lists_as_arrays
from zo_l2l_jax.core.trees import PyTree

# From this ratio of the bounds, a step that suits the upper one skips the whole lowest decade.
_SEVERAL_DECADES = 100

Logs = Literal["never", "declared", "guessed"]


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A variable between two bounds, or an array of such. It can stand for any leaf of `x0`.

    Args:
      low: the lower bound, or None.
      high: the upper bound, or None.
      log: whether to search in logarithms, which suits a variable that spans decades. By default
        the search does so if the bounds are positive and a factor of 100 or more apart.
      start: the first guess. By default the middle of the range, on the scale of the search.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> x0 = {"rate": zo.Real(1e-9, 1, log=True), "share": zo.Real(0, 1, start=0.9)}
      >>> result = zo.minimize(lambda p: np.log(p["rate"] / 1e-7) ** 2 + p["share"], x0)
      >>> print(f"{result.x['rate']:.1e} {result.x['share']:.1f}")
      1.0e-07 0.0
    """

    low: Any
    high: Any
    log: bool | None = dataclasses.field(default=None, kw_only=True)
    start: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        try:
            low, high, start = np.broadcast_arrays(*self._sides(), np.float64(self._start()))
        except (TypeError, ValueError):
            raise InputError(f"{self!r:.200} must hold numbers, or arrays of one shape.") from None
        if self.log not in (None, True, False):
            raise InputError(f"log is {self.log!r:.60}. Give True or False.")
        if self.log and not np.all((low > 0) & (high < np.inf)):
            raise InputError(f"{self!r:.200} needs finite bounds above 0. Give such, or drop log.")
        if not np.all((low <= start) & (start <= high) & np.isfinite(start)):
            raise InputError(f"{self!r:.200} has no start between low and high. Give one.")

    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.asarray(-np.inf if self.low is None else self.low, np.float64)
        return low, np.asarray(np.inf if self.high is None else self.high, np.float64)

    def _start(self) -> Any:
        """The start, in the dtype that it was given in and the shape of the variable."""
        low, high = self._sides()
        with np.errstate(all="ignore"):
            is_log = _spans_decades(low, high) if self.log is None else self.log
            middle = np.where(is_log, np.sqrt(low) * np.sqrt(high), low / 2 + high / 2)
            start = np.asarray(np.clip(middle, low, high) if self.start is None else self.start)
        return np.full(np.broadcast_shapes(middle.shape, start.shape), start)[()]


class Variables(NamedTuple):
    """Every field is a pytree of arrays in the form in which the objective takes its argument."""

    start: PyTree
    lower: PyTree
    upper: PyTree
    is_log: PyTree


def holds_jax_arrays(x0: Any) -> bool:
    starts = (leaf.start if isinstance(leaf, Real) else leaf for leaf in jax.tree.leaves(x0))
    return any(isinstance(start, jax.Array) for start in starts)


def starts_of(x0: Any) -> PyTree:
    """`x0` as arrays, with each `Real` at its start."""
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(x0) if isinstance(leaf, jax.Array))
    if any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        raise InputError(
            "x0 holds a PRNG key, which is no variable. Of an nnx module give only the parameters, "
            "from `graph, x0, rest = nnx.split(model, nnx.Param, ...)`, and call "
            "`nnx.merge(graph, x, rest)` in your function."
        )
    starts = jax.tree.map(lambda leaf: leaf._start() if isinstance(leaf, Real) else leaf, x0)
    return lists_as_arrays(starts, "x0")


def read_variables(x0: Any, bounds: Any, *, compiled: bool, logs: Logs = "guessed") -> Variables:
    """Checks the user's arguments.

    Args:
      x0: the start, whose leaves may be `Real`s.
      bounds: None, or in a form that `read_bounds` takes. They hold beside those of each `Real`.
      compiled: whether the objective takes JAX's dtypes.
      logs: which variables to search in logarithms: none, those that the user has declared so, or
        also those whose bounds span decades.
    """
    start = jax.tree.map(functools.partial(_as_floats, compiled), starts_of(x0))
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise InputError("x0 holds no numbers. Give at least one variable.")
    lower, upper = read_bounds(bounds, start, must_hold=True)
    log = jax.tree.map(lambda _: np.nan, start)  # Neither 1 nor 0: the user is silent.
    if any(isinstance(leaf, Real) for leaf in jax.tree.leaves(x0)):
        low, high, log = (_declared(x0, index) for index in range(3))
        low, high = read_bounds((low, high), start)
        lower, upper = jax.tree.map(np.maximum, lower, low), jax.tree.map(np.minimum, upper, high)
    start = jax.tree.map(
        lambda x, *sides: np.asarray(np.clip(x, *sides), x.dtype), start, lower, upper
    )

    def is_log(log: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        is_guessed = np.isnan(log) & _spans_decades(low, high) & (logs == "guessed")
        return np.asarray(is_guessed | (log == 1) & (logs != "never"))

    return Variables(start, lower, upper, jax.tree.map(is_log, log, lower, upper))


def _declared(x0: Any, index: int) -> PyTree:
    """The lower bounds, the upper bounds or the `log`s of `x0`, in the form of its start."""

    def declared(leaf: Any) -> Any:
        fields: tuple[Any, ...] = (-np.inf, np.inf, np.nan)
        if isinstance(leaf, Real):
            fields, leaf = (*leaf._sides(), np.nan if leaf.log is None else leaf.log), leaf._start()
        filled = np.full(np.shape(leaf), fields[index], np.float64)
        return filled[()] if np.isscalar(leaf) else filled

    return lists_as_arrays(jax.tree.map(declared, x0), "x0")


def _spans_decades(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # With some slack, since float32 rounds bounds inwards.
    return (low > 0) & (high < np.inf) & (high / _SEVERAL_DECADES >= 0.999 * low)


def _as_floats(compiled: bool, leaf: np.ndarray) -> np.ndarray:
    dtype = np.dtype(np.float64) if leaf.dtype.kind in "biu" else leaf.dtype
    leaf = leaf.astype(jax.dtypes.canonicalize_dtype(dtype) if compiled else dtype)
    if not np.isfinite(leaf).all():
        raise InputError("x0 holds NaN or infinity. Give a finite starting point.")
    return leaf
