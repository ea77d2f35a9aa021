"""How the optimizer's coordinates map to the user's variables."""

from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import spread_over
from zo_l2l_jax.core.grid import Grid
from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.trees import PyTree, flatten, is_traced
from zo_l2l_jax.minimization.kinds import CHOICE, REAL
from zo_l2l_jax.minimization.scales import default_step_sizes
from zo_l2l_jax.minimization.variables import Logs, has_discrete, has_guess, read_variables

# A first step changes a variable by a factor of e at most. A bound such as 1e-12 often stands for
# 0, and a share of that range would leap to where the variable has no effect.
_LONGEST_LOG_STEP = 1.0


class Space(NamedTuple):
    """The optimizer's point `z` stands for `y = offset + unit * z`, and it starts at `origin`.

    A variable is `y`, or `start * exp(y)` where `is_log`, clipped to its bounds. Every field is a
    pytree like x0. The offset keeps the digits of a float64 start if the optimizer has fewer.
    A discrete variable has no offset and a unit of 1, and is rounded.
    """

    start: PyTree
    lower: PyTree
    upper: PyTree
    is_log: PyTree
    kind: PyTree
    unit: PyTree
    origin: PyTree
    offset: PyTree

    @np.errstate(over="ignore", invalid="ignore")
    def to_user(self, points: PyTree, xp: Any) -> PyTree:
        """Maps a batch of points, with `xp` as NumPy or `jax.numpy`."""

        def convert(z: Any, *fields: Any) -> Any:
            start, lower, upper, is_log, kind, unit, _, offset = (field[None] for field in fields)
            x = offset + unit * xp.asarray(z, unit.dtype)
            if is_traced(is_log) or is_log.any():
                x = xp.where(is_log, start * xp.exp(x), x)
            if not is_traced(kind) and kind.any():  # A compiled run has only real variables.
                x = xp.where(kind == REAL, x, x.round())
            return xp.minimum(xp.maximum(x, lower), upper).astype(start.dtype)

        return jax.tree.map(convert, points, *self)

    def from_user(self, points: PyTree) -> PyTree:
        """Undoes `to_user`, in NumPy."""

        def convert(x: Any, *fields: Any) -> np.ndarray:
            start, _, _, is_log, _, unit, origin, offset = fields
            return np.asarray((_linearized(x, start, is_log) - offset) / unit, origin.dtype)

        return jax.tree.map(convert, points, *self)

    def grid(self) -> Grid:
        trees = self.kind, self.is_log, self.start
        kind, is_log, start = (flatten(tree, np.float64, np)[0] for tree in trees)
        return Grid(kind != REAL, kind == CHOICE, np.where(kind == REAL, 0, is_log * start))

    @np.errstate(over="ignore")
    def optimizer_bounds(self) -> tuple[PyTree, PyTree] | None:
        """The bounds on `z`, rounded outwards so that the user's can be reached exactly."""
        if not any(np.isfinite(side).any() for side in jax.tree.leaves((self.lower, self.upper))):
            return None

        def convert(side: PyTree, outwards: int) -> PyTree:
            def leaf(bound: Any, *fields: Any) -> np.ndarray:
                start, _, _, is_log, kind, unit, origin, offset = fields
                y = _linearized(bound, start, is_log)
                slack = np.where(is_log, 4 * np.finfo(unit.dtype).eps * (1 + abs(y)), 0)
                z = np.asarray((y + outwards * slack - offset) / unit, origin.dtype)
                z = np.nextafter(z, z.dtype.type(outwards * np.inf))
                z = np.where(kind == REAL, z, y.astype(z.dtype))
                return np.where(bound == start, origin, z)

            return jax.tree.map(leaf, side, *self)

        return convert(self.lower, -1), convert(self.upper, 1)

    def resolution(self, steps: PyTree | None) -> float:
        """The least change that is sure to move some variable near the start, in these steps.

        Without any, the optimizer finds steps that suit the variables' sizes.
        """

        def finest(start: np.ndarray, is_log: np.ndarray, step: np.ndarray) -> float:
            sizes = 1.0 if steps is None else np.where(is_log, 1, np.abs(np.float64(start))) / step
            return float(jax.dtypes.finfo(start.dtype).eps) * max(np.min(sizes, initial=np.inf), 1)

        sides = self.start, self.is_log, self.unit if steps is None else steps
        return 2 * min(jax.tree.leaves(jax.tree.map(finest, *sides)))


def make_space(x0: Any, given: Options, needs: Needs, compiled: bool) -> tuple[Space, Options]:
    """The space for an optimizer of these `needs`, and the `given` options as they read there."""
    if is_traced((x0, given)):
        raise InputError(
            "minimize cannot run under jit, vmap or grad; it compiles the run itself. "
            "Use an optimizer's init, ask and tell there."
        )
    centred = needs.variables == "centred"
    # A step size or a learning rate speaks of the variables as they are, as do learned scales.
    may_guess = given.step_size is None and needs.variables != "scaled"
    logs: Logs = "never" if needs.variables == "raw" else "guessed" if may_guess else "declared"
    variables = read_variables(x0, given.bounds, compiled=compiled, logs=logs)
    start, is_log, kind = variables.start, variables.is_log, variables.kind
    first, lower, upper = (jax.tree.map(_linearized, x, start, is_log) for x in variables[:3])
    longest = jax.tree.map(lambda leaf: np.where(leaf, _LONGEST_LOG_STEP, np.inf), is_log)
    steps = None
    if given.step_size is not None:
        lengths = spread_over(start, given.step_size, "step_size")
        steps = jax.tree.map(_step, lengths, start, is_log, kind)
    elif centred:
        steps = jax.tree.map(np.minimum, default_step_sizes(first, lower, upper), longest)
    is_scaled = steps is not None and needs.variables != "unscaled"
    unit = steps if is_scaled else spread_over(start, 1.0, "step_size")
    origin = jax.tree.map(np.zeros_like if centred else np.asarray, first)
    if is_discrete := has_discrete(x0):
        unit = jax.tree.map(lambda k, u: np.where(k == REAL, u, 1), kind, unit)
        origin = jax.tree.map(lambda k, z, y: np.where(k == REAL, z, y), kind, origin, first)

    with jax.enable_x64(jax.enable_x64.value or (needs.values == "exact" and not compiled)):
        working = jax.dtypes.canonicalize_dtype(np.float64)
    precision = working if compiled else np.float64
    origin = jax.tree.map(lambda y, u: np.asarray(y / u, working), origin, unit)
    unit = jax.tree.map(lambda u: np.asarray(u, precision), unit)
    offset = jax.tree.map(lambda y, u, z: np.asarray(y - u * z, precision), first, unit, origin)
    space = Space(*variables, unit, origin, offset)
    if (resolution := space.resolution(steps)) > 1 and not is_scaled:
        raise InputError("step_size is too small to change x0. Give a larger one, or none.")
    tol = max(DEFAULT_TOL if given.tol is None else given.tol, resolution)
    return space, Options(
        max_evals=given.max_evals,
        workers=given.workers,
        step_size=1.0 if is_scaled else steps,
        longest_step=longest if may_guess and needs.variables == "unscaled" else None,
        bounds=space.optimizer_bounds(),
        tol=float(tol),
        grid=space.grid() if is_discrete else None,
        has_guess=None if has_guess(x0) else False,
    )


@np.errstate(all="ignore")
def _linearized(x: np.ndarray, start: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """The `y` that stands for `x`."""
    x = np.asarray(x, np.float64)
    return np.where(is_log, np.log(x) - np.log(np.asarray(start, np.float64)), x)


def _step(
    length: np.ndarray, start: np.ndarray, is_log: np.ndarray, kind: np.ndarray
) -> np.ndarray:
    """The change of `y` that adds `length` to the start, or at least 1 to a whole number."""
    length = np.maximum(length, kind != REAL)
    return np.where(is_log, np.log1p(length / np.where(is_log, start, 1)), length)
