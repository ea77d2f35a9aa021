"""The user's variables, and how the optimizer's coordinates map to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import PyTree

_BOUNDS_HINT = "Give bounds=(lower, upper), each None, a number, or in the form of x0."


class Space(NamedTuple):
    """`x = clip(start + unit * (z - origin), lower, upper)` for the optimizer's point `z`.

    Every field is a pytree like x0. The optimizer works in JAX's precision, usually float32;
    adding its offsets to `start` keeps the precision of a float64 start.
    """

    start: PyTree
    unit: PyTree
    origin: PyTree
    lower: PyTree
    upper: PyTree

    def to_user(self, points: PyTree, xp: Any) -> PyTree:
        """Maps a batch of points, with `xp` as NumPy or `jax.numpy`."""

        def convert(z: Any, start: Any, unit: Any, origin: Any, lower: Any, upper: Any) -> Any:
            x = start[None] + unit[None] * (xp.asarray(z, unit.dtype) - origin[None])
            return xp.minimum(xp.maximum(x, lower[None]), upper[None]).astype(start.dtype)

        return jax.tree.map(convert, points, *self)

    def optimizer_bounds(self) -> tuple[PyTree, PyTree]:
        """The bounds on `z`, rounded outwards so that the user's can be reached exactly."""

        def convert(side: PyTree, outwards: float) -> PyTree:
            def leaf(bound: Any, start: Any, unit: Any, origin: Any) -> np.ndarray:
                z = np.asarray(origin + (np.float64(bound) - start) / unit, origin.dtype)
                return np.where(bound == start, z, np.nextafter(z, z.dtype.type(outwards)))

            with np.errstate(over="ignore"):
                return jax.tree.map(leaf, side, self.start, self.unit, self.origin)

        return convert(self.lower, -np.inf), convert(self.upper, np.inf)


def make_space(x0: Any, bounds: Any, step_size: Any, *, compiled: bool, centred: bool) -> Space:
    """Checks the user's arguments.

    Args:
      x0: the start.
      bounds: None or `(lower, upper)`.
      step_size: the length of one unit of the optimizer's coordinates, or None.
      compiled: whether the objective takes JAX's dtypes.
      centred: whether the optimizer starts at 0, with a default unit that suits the bounds.
    """
    start = jax.tree.map(lambda leaf: _start_leaf(leaf, compiled), _lists_as_arrays(x0, "x0"))
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise InputError("x0 holds no numbers. Give at least one variable.")
    lower, upper = _read_bounds(bounds, start)
    start = jax.tree.map(
        lambda *leaves: np.asarray(np.clip(*leaves), leaves[0].dtype), start, lower, upper
    )
    if step_size is None and centred:
        unit = jax.tree.map(_default_unit, lower, upper)
    else:
        unit = _like(start, 1.0 if step_size is None else step_size, "step_size")
    if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in jax.tree.leaves(unit)):
        raise InputError("step_size must be finite and above 0.")

    working = jax.dtypes.canonicalize_dtype(np.float64)
    origin = jax.tree.map(
        lambda x, u: np.asarray(0 * u if centred else x / u, working), start, unit
    )
    if compiled:
        unit = jax.tree.map(lambda leaf: np.asarray(leaf, working), unit)
    return Space(start, unit, origin, lower, upper)


def _lists_as_arrays(tree: Any, name: str) -> PyTree:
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


def _start_leaf(leaf: np.ndarray, compiled: bool) -> np.ndarray:
    dtype = np.dtype(np.float64) if leaf.dtype.kind in "biu" else leaf.dtype
    leaf = leaf.astype(jax.dtypes.canonicalize_dtype(dtype) if compiled else dtype)
    if not np.isfinite(leaf).all():
        raise InputError("x0 holds NaN or infinity. Give a finite starting point.")
    return leaf


def _like(start: PyTree, value: Any, name: str) -> PyTree:
    """Spreads a number, an array or a prefix of the pytree over the leaves of `start`."""

    def spread(array: np.ndarray, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.broadcast_to(array.astype(np.float64), x.shape), subtree)

    value = _lists_as_arrays(value, name)
    try:
        return jax.tree.map(spread, value, start)
    except ValueError as error:
        shapes = jax.tree.map(np.shape, start)
        raise InputError(
            f"{name} does not fit x0, of shape {shapes!r:.200}. Give a number, or the form of x0."
        ) from error


def _read_bounds(bounds: Any, start: PyTree) -> tuple[PyTree, PyTree]:
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise InputError(f"bounds is not a pair. {_BOUNDS_HINT}")

    def side(given: Any, default: float, name: str) -> PyTree:
        filled = jax.tree.map(
            lambda b: default if b is None else b, given, is_leaf=lambda b: b is None
        )
        return _like(start, filled, name)

    lower = side(bounds[0], -np.inf, "The lower bound")
    upper = side(bounds[1], np.inf, "The upper bound")
    for low, x, high in zip(*map(jax.tree.leaves, (lower, start, upper)), strict=True):
        if not np.all(low <= high):
            raise InputError(f"A lower bound is NaN or above its upper bound. {_BOUNDS_HINT}")
        # In the start's precision, or float32(0.1) would count as above a bound of 0.1.
        if not np.all((_cast(low, x) <= x) & (x <= _cast(high, x))):
            raise InputError(f"x0 lies outside the bounds. Move it inside them. {_BOUNDS_HINT}")
    return (
        jax.tree.map(lambda bound, x: _round_inwards(bound, x, -np.inf), lower, start),
        jax.tree.map(lambda bound, x: _round_inwards(bound, x, np.inf), upper, start),
    )


def _cast(bound: np.ndarray, start: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return bound.astype(start.dtype)


def _round_inwards(bound: np.ndarray, start: np.ndarray, outwards: float) -> np.ndarray:
    """Casts a bound to the dtype of `start`, so that no rounding carries a query across it."""
    rounded = _cast(bound, start)
    crosses = rounded > bound if outwards > 0 else rounded < bound
    return np.where(crosses, np.nextafter(rounded, rounded.dtype.type(-outwards)), rounded)


def _default_unit(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    quarter = np.float64(upper) / 4 - np.float64(lower) / 4
    return np.where((quarter > 0) & (quarter < 1e30), quarter, 1.0)
