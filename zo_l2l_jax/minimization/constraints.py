"""Constraints in all their forms, as one vector that must be at most 0, or 0 where an equality."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.trees import is_traced
from zo_l2l_jax.minimization.reading import Answer, is_array_like, real_array

_FORMS = "Give SciPy's LinearConstraint, NonlinearConstraint or dict, or a list of these."


class _Limited(NamedTuple):
    """`lower <= what <= upper`, where `what` is a function of `x`, or a matrix times `x`."""

    what: Any
    lower: np.ndarray
    upper: np.ndarray


class Constraints:
    """Those of `constraints=`, and those of an `Outcome`, which the first finite answer shows.

    Attributes:
      functions: the nonlinear ones of `constraints=`.
      matrix: all the linear ones.
      is_equality: an entry for each row. Until an answer is finite, for the linear ones only.
    """

    def __init__(self, given: Any, dimension: int) -> None:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        read = [_read(each, dimension) for each in listed]
        self._linear = [each for each in read if not callable(each.what)]
        self._nonlinear = [each for each in read if callable(each.what)]
        self.functions: list[Callable[[Any], Any]] = [each.what for each in self._nonlinear]
        self.matrix = np.vstack([np.empty((0, dimension)), *(each.what for each in self._linear)])
        self._sizes: tuple[int, ...] | None = None
        self._arrange([])

    @property
    def exist(self) -> bool:
        return bool(len(self.is_equality) or (self.functions and self._sizes is None))

    def expect(self, answer: Answer) -> None:
        """Learns how many constraints there are, and holds later answers to that."""
        parts = (answer.constraints, answer.equalities, *answer.functions)
        sizes = tuple(part.shape[-1] for part in parts)
        if self._sizes is None:
            limits = [(-np.inf, 0), (0, 0), *(each[1:] for each in self._nonlinear)]
            self._arrange([_spread(*pair, size) for pair, size in zip(limits, sizes, strict=True)])
            self._sizes = sizes
        if sizes != self._sizes:
            raise InputError(
                f"The numbers of constraints changed from {self._sizes} to {sizes}. Return the "
                "same ones at every point, or NaN where that is not possible. Known points and "
                "journals must have them too."
            )

    def rows(self, x: Any, answer: Answer) -> Any:
        """The vector at a flat `x`, or one for each of a batch."""
        xp = jnp if is_traced(x) else np
        if not len(self._places):
            return xp.zeros((*x.shape[:-1], 0))
        parts = [x @ self.matrix.T, answer.constraints, answer.equalities, *answer.functions]
        return (xp.concatenate(parts, axis=-1)[..., self._places] - self._limits) * self._signs

    def _arrange(self, limits: list[np.ndarray]) -> None:
        """A constraint with two different finite limits becomes two rows."""
        linear = [_spread(each.lower, each.upper, len(each.what)) for each in self._linear]
        lower, upper = np.hstack([np.empty((2, 0)), *linear, *limits])
        above = np.flatnonzero(upper < np.inf)
        below = np.flatnonzero((lower > -np.inf) & (lower < upper))
        self._places = np.concatenate([above, below])
        self._limits = np.concatenate([upper[above], lower[below]])
        self._signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.is_equality = (lower == upper)[self._places]


def as_vector(returned: Any, batch: tuple[int, ...] = ()) -> Any:
    """The numbers in any pytree of constraints, with the leading axes `batch`."""
    given = jax.tree.leaves(returned, is_leaf=is_array_like)
    parts = [real_array(leaf, "A constraint") for leaf in given]
    if any(np.size(x) and (x if is_traced(x) else np.asarray(x)).dtype == bool for x in given):
        raise InputError(
            "A constraint is True or False, which does not say how nearly it is met. Return a "
            "number, such as `stress - limit` for `stress <= limit`."
        )
    parts = [part for part in parts if part.size]
    if any(part.shape[: len(batch)] != batch for part in parts):
        raise InputError(
            f"The constraints of {batch[0]} points have the shapes {list(map(np.shape, parts))}. "
            "Give every array a row for each point."
        )
    parts = [part.reshape(*batch, part.size // math.prod(batch)) for part in parts]
    return (jnp if is_traced(parts) else np).concatenate([np.empty((*batch, 0)), *parts], axis=-1)


def _read(given: Any, dimension: int) -> _Limited:
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        unknown = set(given) - {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or not callable(given.get("fun")) or unknown:
            raise InputError(
                f"A constraint is {given!r:.100}. Give it a 'type' of 'eq' or 'ineq', a 'fun' and, "
                "if need be, 'args'."
            )
        args = given.get("args", ())
        fun = functools.partial(
            with_args, given["fun"], tuple(args) if np.iterable(args) else (args,)
        )
        return _Limited(fun, np.zeros(1), np.array([0 if kind == "eq" else np.inf]))
    if not hasattr(given, "lb") or not (hasattr(given, "A") or callable(getattr(given, "fun", 0))):
        raise InputError(f"A constraint is {given!r:.60}. {_FORMS}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise InputError(
            "keep_feasible is not supported: only bounds are never crossed. Drop it, and have "
            "your function return NaN where it must not run."
        )
    lower, upper = (np.ravel(np.asarray(side, np.float64)) for side in (given.lb, given.ub))
    lower, upper = _spread(lower, upper, max(len(lower), len(upper)))
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise InputError("A constraint's lb is above its ub, or one is NaN. Give lb <= ub.")
    if not hasattr(given, "A"):
        return _Limited(given.fun, lower, upper)
    matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float, ndmin=2)
    if matrix.shape[1:] != (dimension,) or not np.isfinite(matrix).all():
        raise InputError(
            f"A LinearConstraint's matrix has the shape {matrix.shape}. Give finite numbers, in a "
            f"column for each of the {dimension} variables."
        )
    return _Limited(matrix, lower, upper)


def _spread(lower: Any, upper: Any, size: int) -> np.ndarray:
    if not {np.size(lower), np.size(upper)} <= {1, size}:
        raise InputError(
            f"A constraint has {size} values, {np.size(lower)} in lb and {np.size(upper)} in ub. "
            "Give one limit for all, or one for each."
        )
    return np.array([np.broadcast_to(side, size) for side in (lower, upper)], np.float64)


def with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    """For `functools.partial`, which unlike a lambda can be sent to another process."""
    return fun(x, *args)
