"""The quadratic optimizer: a learned trust-region method for few variables."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Conditions, Needs, Optimizer, PyTree, Verdict
from zo_l2l_jax.optimizers.minimize.quadratic.boundary import (
    QuadraticState,
    Settings,
    advance,
    begin,
    queries,
)
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params

_DEFAULT_TOL = 1e-8


@memoized
def quadratic_optimizer(
    params: Params | None,
    *,
    bounds: tuple[Any, Any] | None = None,
    step_size: float | None = None,
    tol: float = _DEFAULT_TOL,
    num_points: int = 1,
    restarts: bool = True,
) -> Optimizer:
    r"""The optimizer behind `zo.pretrained("quadratic")`.

    A step fits a quadratic to the points evaluated lately, and evaluates its minimum within an
    ellipsoid about the best point :math:`c`:

    .. math:: c + r A \arg\min_{|s| \le 1} g^T s + s^T H s / 2.

    The radius :math:`r` follows how well the model predicted, and the shape :math:`A` follows
    :math:`|H|^{-1/2}`. A small network corrects the constants of these rules. The steps work in
    float64, whatever JAX's mode. `tell` accepts NaN and infinity, as "do not go there".

    Args:
      params: the network's weights, or None for the hand-set rules alone.
      bounds: `(lower, upper)`, each a number or in the form of `x0`, for your own loop.
      step_size: the rough distance per variable from the start to the optimum. By default 1.
      tol: a descent ends once its radius is below this many step sizes.
      num_points: the points of a step. One needs the fewest evaluations.
      restarts: whether to check the first minimum by starting again. Without, the search has
        converged when its first descent ends, and a step is cheaper under `vmap`.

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
    for name, number in (("step_size", step_size), ("tol", tol)):
        if number is not None and not (np.ndim(number) == 0 and 0 < number < math.inf):
            raise InputError(f"{name} is {number!r:.60}. Give one finite number above 0.")
    if not isinstance(num_points, numbers.Integral) or num_points < 1:
        raise InputError(f"num_points is {num_points!r}. Give a whole number of at least 1.")
    if bounds is not None and (len(bounds) != 2 or any(side is None for side in bounds)):
        raise InputError("Give bounds=(lower, upper), with an infinity where there is no bound.")
    settings = Settings(
        params,
        None if bounds is None else tuple(bounds),
        step_size or 1.0,
        tol,
        int(num_points),
        restarts,
    )
    return dataclasses.replace(
        _build(settings),
        needs=Needs(finite_values=False, centred=True, step_size=step_size, float64=True),
        prepare=functools.partial(_prepare, settings),
    )


def _prepare(settings: Settings, optimizer: Optimizer, conditions: Conditions) -> Optimizer:
    if settings.bounds is not None:
        raise InputError("This optimizer has bounds of its own. Give them to minimize instead.")
    tol = settings.tol if conditions.tol is None else conditions.tol
    fitted = dataclasses.replace(
        settings,
        bounds=conditions.bounds,
        step_size=settings.step_size if conditions.step_size is None else conditions.step_size,
        tol=tol if conditions.resolution is None else jnp.maximum(tol, conditions.resolution),
        num_points=conditions.workers or settings.num_points,
    )
    return dataclasses.replace(_build(fitted), needs=optimizer.needs)


def _build(settings: Settings) -> Optimizer:
    count = settings.num_points

    def init(key: jax.Array, x0: PyTree) -> QuadraticState:
        # Python's numbers take the precision of the caller's mode.
        x0 = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf), x0)
        return begin(settings, key, x0)

    def ask(state: QuadraticState) -> tuple[PyTree, QuadraticState]:
        return queries(settings, state), state

    def tell(state: QuadraticState, values: Any) -> QuadraticState:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            values = jnp.asarray(values)
        elif not isinstance(values, jax.Array):
            values = np.asarray(values, np.float64)
        if values.shape != (count,):
            raise InputError(
                f"tell got values of shape {values.shape}. Give one number for each of the "
                f"{count} points that ask returned."
            )
        size = state.origin.size
        key, draws = _draw(state.key, (max(size, count), size))
        return advance(settings, state._replace(key=key), values, draws)

    return Optimizer(init, ask, tell, count, verdict=_verdict)


@functools.partial(jax.jit, static_argnums=1)
def _draw(key: jax.Array, shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
    key, subkey = jax.random.split(key)
    return key, jax.random.normal(subkey, shape, jnp.float32)


def _verdict(state: QuadraticState) -> Verdict:
    return Verdict(state.x, state.fun, state.search.is_noisy, state.has_converged)
