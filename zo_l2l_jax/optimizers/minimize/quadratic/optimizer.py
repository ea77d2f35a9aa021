"""The quadratic optimizer: a learned trust-region method for few variables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.grid import Grid
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.outcome import (
    DEFAULT_CONSTRAINT_TOL,
    MAX_CONSTRAINED_VARIABLES,
    MAX_CONSTRAINTS,
    read_outcome,
)
from zo_l2l_jax.core.points import in_steps, read_points
from zo_l2l_jax.core.trees import as_floats
from zo_l2l_jax.core.wrappers import with_loss
from zo_l2l_jax.optimizers.minimize.quadratic import boundary
from zo_l2l_jax.optimizers.minimize.quadratic.boundary import QuadraticState
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Design
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.settings import Settings

_NEEDS = Needs(
    values="exact",
    variables="unscaled",
    takes_residuals=True,
    takes_constraints=True,
    takes_grid=True,
    takes_points=True,
)
_REFITS = 8  # Of a long run of told points, the last steps refit the model. Its variances settle.
# A step inverts a matrix of 4d rows, which at this size takes seconds and about a gigabyte.
MAX_VARIABLES = 1000


@memoized
def quadratic_optimizer(
    params: Params | None,
    *,
    max_evals: int | None = None,
    step_size: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    workers: int | None = None,
    restarts: bool = True,
    num_residuals: int | None = None,
    loss: str | None = None,
    f_scale: float | None = None,
    num_constraints: int = 0,
    num_equalities: int = 0,
    constraint_tol: float | None = None,
    integrality: Any = None,
) -> Optimizer:
    r"""The optimizer behind `zo.pretrained("quadratic")`.

    A step fits a quadratic to the points evaluated lately, and evaluates its minimum within an
    ellipsoid about the best point :math:`c`:

    .. math:: c + r A \arg\min_{|s| \le 1} g^T s + s^T H s / 2.

    The radius :math:`r` follows how well the model predicted, and the shape :math:`A` follows
    :math:`|H|^{-1/2}`. A small network corrects the constants of these rules. The steps work in
    float64 whatever JAX's mode, except on a TPU, which has none. `tell` accepts NaN and infinity,
    as "do not go there". With `points=` it takes any points within the bounds, in any order, and
    `ask` may be called again before its last points have been told. It keeps track of 64.

    Args:
      params: the network's weights, or None for the hand-set rules alone.
      max_evals: the evaluations to plan for, by default 4200. With fewer than 60 for each variable,
        the search tries other valleys before it polishes the best.
      step_size: the rough distance from the start to the optimum: a number, or one for each
        variable. By default each is found from the start, the bounds and the first values.
      bounds: in any form that `minimize` takes. No query crosses them.
      tol: a descent ends once its radius is below this many step sizes. By default 1e-8.
      workers: the points of a step. One, the default, needs the fewest evaluations.
      restarts: whether to check the first minimum by starting again. Without, the search has
        converged when its first descent ends and no point around is lower. A step is then
        cheaper under `vmap`.
      num_residuals: to minimize the sum of squares of this many residuals. `tell` then takes a
        row of them for each point, and each is modelled. The network is not used.
      loss: a robust loss for the residuals, as in `least_squares`.
      f_scale: the size from which that loss treats a residual as an outlier. By default 1.
      num_constraints: how many numbers must be at most 0. `tell` then takes an `Outcome`, with a
        row of them for each point. `state.violation` is 0 once `state.x` is feasible.
      num_equalities: how many more must be 0.
      constraint_tol: by how much a feasible point may miss each. By default 1e-6.
      integrality: a flat sequence that says of each variable whether it is a whole number.

    Example:
      >>> import jax, numpy as np, zo_l2l_jax as zo
      >>> opt = zo.pretrained("quadratic")
      >>> state = opt.init(jax.random.key(0), np.zeros(3))
      >>> while not state.has_converged:
      ...     points, state = opt.ask(state)
      ...     state = opt.tell(state, np.sum((np.asarray(points) - [1, 2, 3]) ** 2, axis=1))
      >>> np.asarray(state.x).round(6)
      array([1., 2., 3.])
    """
    options = Options.read(
        max_evals=max_evals,
        step_size=step_size,
        bounds=bounds,
        tol=tol,
        workers=workers,
        num_residuals=num_residuals,
        loss=loss,
        f_scale=f_scale,
        constraint_tol=constraint_tol,
    )
    counts = [
        whole_number("num_constraints", num_constraints, 0),
        whole_number("num_equalities", num_equalities, 0),
    ]
    if any(counts):
        options |= Options(is_equality=np.repeat([False, True], counts))
    if integrality is not None:
        is_discrete = np.ravel(integrality).astype(bool)
        options |= Options(grid=Grid(is_discrete, is_discrete & False, 0.0 * is_discrete))
    return configured(functools.partial(_build, params, restarts), _NEEDS, options)


def _build(params: Params | None, restarts: bool, options: Options) -> Optimizer:
    count, is_equality, grid = options.workers or 1, options.is_equality, options.grid
    may_sample = restarts and is_equality is None and grid is None
    design = Design(options.bounds is not None, restarts, options.step_size is None, may_sample)

    def settings(x: PyTree) -> Settings:
        return Settings(
            params=params,
            bounds=options.box(x),
            step_size=options.steps(x),
            tol=_or(options.tol, DEFAULT_TOL),
            jacobian=options.jacobian,
            longest_step=options.longest_step,
            grid=grid,
            is_equality=is_equality,
            constraint_tol=_or(options.constraint_tol, DEFAULT_CONSTRAINT_TOL),
            has_guess=_or(options.has_guess, True),
            max_evals=options.budget,
            rounding_errors=options.rounding_errors,
            num_points=count,
            num_residuals=options.num_residuals,
            design=design,
        )

    def init(key: jax.Array, x0: PyTree) -> QuadraticState:
        x0 = jax.tree.map(_as_float, x0)
        _check_size(_size(x0), options)
        return boundary.begin(settings(x0), key, x0)

    def ask(state: QuadraticState) -> tuple[PyTree, QuadraticState]:
        points = boundary.queries(settings(state.x), state._replace(pending=None))
        return points, state._replace(num_asks=state.num_asks + 1)

    def advance(function: Any, state: QuadraticState, told: Any, *more: Any) -> QuadraticState:
        size = _size(state.x)
        key, draws = _draw(state.key, (max(size, count, 2), size))
        return function(settings(state.x), state, told, draws, *more)._replace(key=key)

    def tell(state: QuadraticState, values: Any, points: PyTree = None) -> QuadraticState:
        if points is None:
            told = read_outcome(values, count, options.num_residuals, is_equality)
            after = advance(boundary.advance, state._replace(pending=None), told)
            return after._replace(pending=state.pending)

        def take(state: QuadraticState, rows: Any, is_told: Any, left: Any) -> QuadraticState:
            return advance(boundary.advance_at, state, *rows, is_told, left < _REFITS)

        points, number = read_points(points, state.x)
        told = read_outcome(values, number, options.num_residuals, is_equality)
        return in_steps(take, state, (told, points), count)

    return with_loss(Optimizer(init, ask, tell, count, verdict=_verdict), options)


def _or(option: Any, default: Any) -> Any:
    return default if option is None else option


def _check_size(size: int, options: Options) -> None:
    if size == 0:
        raise InputError("x0 holds no numbers. Give at least one variable.")
    if size > MAX_VARIABLES:
        raise InputError(
            f"x0 has {size} variables, and the quadratic optimizer takes at most {MAX_VARIABLES}. "
            "Use zo.pretrained('general')."
        )
    if options.grid is not None and len(options.grid.is_discrete) != size:
        raise InputError(
            f"integrality does not fit x0. Give it an entry for each of {size} numbers."
        )
    count = 0 if options.is_equality is None else len(options.is_equality)
    if count > MAX_CONSTRAINTS or (count and size > MAX_CONSTRAINED_VARIABLES):
        raise InputError(
            f"There are {count} constraints on {size} variables, and the most are "
            f"{MAX_CONSTRAINTS} on {MAX_CONSTRAINED_VARIABLES}. Give fewer, or use another solver."
        )


def _size(x: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def _as_float(leaf: Any) -> Any:
    """An array of float64 stays one in any mode. Python's numbers take the mode's precision."""
    return leaf if getattr(leaf, "dtype", None) == jnp.float64 else as_floats(leaf)


@functools.partial(jax.jit, static_argnums=1)
def _draw(key: jax.Array, shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
    key, subkey = jax.random.split(key)
    return key, jax.random.normal(subkey, shape, jnp.float32)


def _verdict(state: QuadraticState) -> Verdict:
    return Verdict(state.x, state.fun, state.search.is_noisy, state.has_converged)
