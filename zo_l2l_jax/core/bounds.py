"""Reading bounds: ours, `(lower, upper)`, and SciPy's, a pair for each variable or a `Bounds`."""

import warnings
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import spread_over
from zo_l2l_jax.core.trees import PyTree, is_traced
from zo_l2l_jax.core.values import namespace

_BOUNDLESS = 1e7  # Bounds this many times as wide as the start is large, or as 1, stand for none.

_HINT = (
    "Give bounds=(lower, upper), each None, a number, or in the form of x0; or one (min, max) pair "
    "for each variable."
)
_SEQUENCES = tuple | list | np.ndarray | jax.Array


def read_bounds(bounds: Any, start: PyTree, *, must_hold: bool = False) -> tuple[PyTree, PyTree]:
    """Returns both sides in the form of `start`, rounded inwards to its dtypes.

    Args:
      bounds: `(lower, upper)`, each None, a number, or in the form of `start`; or SciPy's forms.
      start: a pytree of arrays.
      must_hold: whether `start` must lie between them. If not, only its form is read.
    """
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb"):
        bounds = (np.asarray(bounds.lb), np.asarray(bounds.ub))
    readings, errors = [], []
    for sides in _possible_sides(bounds, start):
        try:
            readings.append(_checked(*sides, start, must_hold))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0] if errors else InputError(f"bounds is not a pair. {_HINT}")
    if (
        len(readings) == 2
        and not is_traced(readings)
        and not np.array_equal(readings[0], readings[1])
    ):
        warnings.warn(
            f"bounds={bounds!r} is read as (lower, upper), not as SciPy's (min, max) pair for each "
            "variable. To be clear, give a tuple of two NumPy arrays or a scipy.optimize.Bounds.",
            stacklevel=4,
        )
    return readings[0]


def _possible_sides(bounds: Any, start: PyTree) -> list[tuple[Any, Any]]:
    """With two variables, `(lower, upper)` and a list of pairs look alike. Ours comes first."""
    if not isinstance(bounds, _SEQUENCES) or getattr(bounds, "ndim", 1) == 0:
        return []
    sides = [(bounds[0], bounds[1])] if len(bounds) == 2 else []
    is_plainly_ours = sides and type(bounds) is tuple and all(hasattr(b, "ndim") for b in bounds)
    fits = hasattr(start, "ndim") and start.ndim <= 1 and len(bounds) == start.size
    if fits and not is_plainly_ours and all(map(_is_pair, bounds)):
        lower, upper = ([pair[side] for pair in bounds] for side in (0, 1))
        sides.append((lower, upper) if start.ndim else (lower[0], upper[0]))
    return sides


def _is_pair(item: Any) -> bool:
    return isinstance(item, _SEQUENCES) and getattr(item, "ndim", 1) == 1 and len(item) == 2


def _checked(lower: Any, upper: Any, start: PyTree, must_hold: bool) -> tuple[PyTree, PyTree]:
    def side(given: Any, default: float, name: str) -> PyTree:
        def fill(bound: Any) -> Any:
            if getattr(bound, "dtype", None) == np.object_:
                return np.where(np.equal(bound, np.array(None)), default, bound).tolist()
            if bound is None:
                return default
            return bound if is_traced(bound) or np.ndim(bound) else float(bound)

        try:
            filled = jax.tree.map(fill, given, is_leaf=lambda bound: bound is None)
        except (TypeError, ValueError):
            raise InputError(f"{name} holds {given!r:.60}. Give real numbers.") from None
        return spread_over(start, filled, name)

    lower, upper = side(lower, -np.inf, "The lower bound"), side(upper, np.inf, "The upper bound")
    for low, x, high in zip(*map(jax.tree.leaves, (lower, start, upper)), strict=True):
        if not is_traced((low, high)) and not np.all(low <= high):
            raise InputError(f"A lower bound is NaN or above its upper bound. {_HINT}")
        # In the start's precision, or float32(0.1) would count as above a bound of 0.1.
        if must_hold and not np.all((_cast(low, x) <= x) & (x <= _cast(high, x))):
            raise InputError(f"x0 lies outside the bounds. Move it inside them. {_HINT}")
    return (
        jax.tree.map(lambda bound, x: _round_inwards(bound, x, -np.inf), lower, start),
        jax.tree.map(lambda bound, x: _round_inwards(bound, x, np.inf), upper, start),
    )


def _cast(bound: Any, start: Any) -> Any:
    with np.errstate(over="ignore"):
        return bound.astype(start.dtype)


def _round_inwards(bound: Any, start: Any, outwards: float) -> Any:
    """Casts a bound to the dtype of `start`, so that no rounding carries a query across it."""
    if start.dtype in (np.float64, bound.dtype):
        return bound
    xp, rounded = namespace(bound), _cast(bound, start)
    back = _cast(rounded, bound)
    crosses = back > bound if outwards > 0 else back < bound
    return xp.where(crosses, xp.nextafter(rounded, xp.full_like(rounded, -outwards)), rounded)


def usual_steps(start: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The step for a variable of unknown size, and whether it comes from the bounds.

    It is a quarter of the way between the bounds, or 1 where they give no scale.
    """
    xp, quarter = namespace(start), upper / 4 - lower / 4
    is_boxed = (quarter > 0) & (quarter / _BOUNDLESS < xp.maximum(abs(start), 1))
    return xp.where(is_boxed, quarter, 1), is_boxed
