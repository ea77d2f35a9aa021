"""The user's variables, and how the optimizer's coordinates map to them."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import lists_as_arrays, spread_over
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import DEFAULT_TOL
from zo_l2l_jax.core.trees import PyTree, is_traced

_HUGE = 1e7  # Bounds this many times as wide as x0 is large, or as 1, stand for none.
_MIXED = 1e5  # One step size does not suit variables whose sizes differ by this factor.
_COARSEST_RESOLUTION = 1e-6  # Of an optimizer whose learned steps may be far longer than 1.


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

    def optimizer_bounds(self) -> tuple[PyTree, PyTree] | None:
        """The bounds on `z`, rounded outwards so that the user's can be reached exactly."""
        if not any(np.isfinite(side).any() for side in jax.tree.leaves((self.lower, self.upper))):
            return None

        def convert(side: PyTree, outwards: float) -> PyTree:
            def leaf(bound: Any, start: Any, unit: Any, origin: Any) -> np.ndarray:
                z = np.asarray(origin + (np.float64(bound) - start) / unit, origin.dtype)
                return np.where(bound == start, z, np.nextafter(z, z.dtype.type(outwards)))

            with np.errstate(over="ignore"):
                return jax.tree.map(leaf, side, self.start, self.unit, self.origin)

        return convert(self.lower, -np.inf), convert(self.upper, np.inf)

    def resolution(self) -> float:
        """The least change of `z` that is sure to move some variable near the start."""

        def finest(start: np.ndarray, unit: np.ndarray) -> float:
            sizes = np.maximum(np.abs(np.float64(start)) / unit, 1)
            return float(jax.dtypes.finfo(start.dtype).eps) * sizes.min(initial=np.inf)

        return 2 * float(min(jax.tree.leaves(jax.tree.map(finest, self.start, self.unit))))


def reachable_tol(optimizer: Optimizer, tol: float | None, resolution: float) -> float:
    """The given tolerance, or the optimizer's own, but none that the variables cannot express."""
    if optimizer.needs.variables == "raw":
        resolution = min(resolution, _COARSEST_RESOLUTION)
    wanted = next(t for t in (tol, optimizer.options.tol, DEFAULT_TOL) if t is not None)
    return max(wanted, resolution)


def make_space(x0: Any, bounds: Any, step_size: Any, *, compiled: bool, centred: bool) -> Space:
    """Checks the user's arguments.

    Args:
      x0: the start.
      bounds: None, or in a form that `read_bounds` takes.
      step_size: the length of one unit of the optimizer's coordinates, or None.
      compiled: whether the objective takes JAX's dtypes.
      centred: whether the optimizer starts at 0, with a default unit that suits the bounds.
    """
    if is_traced((x0, bounds, step_size)):
        raise InputError(
            "minimize cannot run under jit, vmap or grad; it compiles the run itself. "
            "Use an optimizer's init, ask and tell there."
        )
    start = jax.tree.map(lambda leaf: _start_leaf(leaf, compiled), lists_as_arrays(x0, "x0"))
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise InputError("x0 holds no numbers. Give at least one variable.")
    lower, upper = read_bounds(bounds, start, must_hold=True)
    start = jax.tree.map(
        lambda *leaves: np.asarray(np.clip(*leaves), leaves[0].dtype), start, lower, upper
    )
    if step_size is None and centred:
        unit = jax.tree.map(_default_unit, start, lower, upper)
        _warn_of_mixed_sizes(start, unit)
        unit = jax.tree.map(lambda leaf: np.nan_to_num(leaf, nan=1.0), unit)
    else:
        unit = spread_over(start, 1.0 if step_size is None else step_size, "step_size")
    if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in jax.tree.leaves(unit)):
        raise InputError("step_size must be finite and above 0.")

    working = jax.dtypes.canonicalize_dtype(np.float64)
    origin = jax.tree.map(
        lambda x, u: np.asarray(0 * u if centred else x / u, working), start, unit
    )
    if compiled:
        unit = jax.tree.map(lambda leaf: np.asarray(leaf, working), unit)
    return Space(start, unit, origin, lower, upper)


def _start_leaf(leaf: np.ndarray, compiled: bool) -> np.ndarray:
    dtype = np.dtype(np.float64) if leaf.dtype.kind in "biu" else leaf.dtype
    leaf = leaf.astype(jax.dtypes.canonicalize_dtype(dtype) if compiled else dtype)
    if not np.isfinite(leaf).all():
        raise InputError("x0 holds NaN or infinity. Give a finite starting point.")
    return leaf


def _default_unit(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A quarter of the way between the bounds, or NaN where they give no scale."""
    quarter = np.float64(upper) / 4 - np.float64(lower) / 4
    is_meant = quarter / _HUGE < np.maximum(np.abs(np.float64(start)), 1)
    return np.where((quarter > 0) & is_meant, quarter, np.nan)


def _warn_of_mixed_sizes(start: PyTree, unit: PyTree) -> None:
    """A tiny entry of x0 may be its variable's size, or stand for 0. Only the user knows."""
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(unit), strict=True)
    sizes = np.concatenate([np.abs(np.float64(x[np.isnan(u) & (x != 0)])) for x, u in pairs])
    if sizes.size < 2:
        return
    # Among many random weights, a few are always near 0.
    small = np.quantile(sizes, 0.02, method="lower")
    if sizes.max() / _MIXED > small:
        warnings.warn(
            f"The variables of x0 range in size from {small:.0e} to {sizes.max():.0e}, but all "
            "start with steps of 1. Give step_size, the distance that you expect each to move, "
            "such as step_size=abs(x0).",
            stacklevel=4,
        )
