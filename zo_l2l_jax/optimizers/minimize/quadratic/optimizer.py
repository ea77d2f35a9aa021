"""The quadratic optimizer: a learned trust-region method for few variables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.trees import as_floats
from zo_l2l_jax.core.values import read_values
from zo_l2l_jax.core.wrappers import with_loss
from zo_l2l_jax.optimizers.minimize.quadratic.boundary import (
    QuadraticState,
    Settings,
    advance,
    begin,
    queries,
)
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.state import Design

_NEEDS = Needs(values="exact", variables="unscaled", takes_residuals=True)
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
) -> Optimizer:
    r"""The optimizer behind `zo.pretrained("quadratic")`.

    A step fits a quadratic to the points evaluated lately, and evaluates its minimum within an
    ellipsoid about the best point :math:`c`:

    .. math:: c + r A \arg\min_{|s| \le 1} g^T s + s^T H s / 2.

    The radius :math:`r` follows how well the model predicted, and the shape :math:`A` follows
    :math:`|H|^{-1/2}`. A small network corrects the constants of these rules. The steps work in
    float64 whatever JAX's mode, except on a TPU, which has none. `tell` accepts NaN and infinity,
    as "do not go there".

    Args:
      params: the network's weights, or None for the hand-set rules alone.
      max_evals: the evaluations to plan for. This search is the same for any number.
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
    )
    return configured(functools.partial(_build, params, restarts), _NEEDS, options)


def _build(params: Params | None, restarts: bool, options: Options) -> Optimizer:
    count, tol = options.workers or 1, DEFAULT_TOL if options.tol is None else options.tol
    shape = (count,) if options.num_residuals is None else (count, options.num_residuals)

    def settings(x: PyTree) -> Settings:
        design = Design(options.bounds is not None, restarts, options.step_size is None)
        given = options.box(x), options.steps(x), tol, options.jacobian, options.longest_step
        return Settings(params, *given, count, options.num_residuals, design)

    def init(key: jax.Array, x0: PyTree) -> QuadraticState:
        x0 = jax.tree.map(_as_float, x0)
        _check_size(_size(x0))
        return begin(settings(x0), key, x0)

    def ask(state: QuadraticState) -> tuple[PyTree, QuadraticState]:
        return queries(settings(state.x), state), state

    def tell(state: QuadraticState, values: Any) -> QuadraticState:
        values, size = read_values(values, shape), _size(state.x)
        key, draws = _draw(state.key, (max(size, count), size))
        return advance(settings(state.x), state._replace(key=key), values, draws)

    return with_loss(Optimizer(init, ask, tell, count, verdict=_verdict), options)


def _check_size(size: int) -> None:
    if size == 0:
        raise InputError("x0 holds no numbers. Give at least one variable.")
    if size > MAX_VARIABLES:
        raise InputError(
            f"x0 has {size} variables, and the quadratic optimizer takes at most {MAX_VARIABLES}. "
            "Use zo.pretrained('general')."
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
