"""The general optimizer: learned sampling and updates for any objective."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.points import read_points
from zo_l2l_jax.core.trees import as_floats, flatten, select
from zo_l2l_jax.core.values import read_values
from zo_l2l_jax.core.wrappers import within_bounds
from zo_l2l_jax.optimizers.minimize.general import batches, overlap
from zo_l2l_jax.optimizers.minimize.general import update as general_update
from zo_l2l_jax.optimizers.minimize.general.network import Params, init_params
from zo_l2l_jax.optimizers.minimize.general.probes import HUGE, NUM_POINTS
from zo_l2l_jax.optimizers.minimize.general.update import GeneralState

_NEEDS = Needs(values="ratios", variables="centred", takes_points=True)
# A batch waits for the slowest of its points. With uneven run times, there is one under way for
# about every seven workers, and room is kept for twice as many.
_LEAST_SLOTS, _WORKERS_A_SLOT = 24, 3


@memoized
def general_optimizer(
    params: Params | None,
    *,
    max_evals: int | None = None,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    r"""The optimizer behind `zo.pretrained("general")`.

    A step evaluates the centre :math:`x`, the best point so far, and nine pairs
    :math:`x \pm u_j`. Each pair gives a slope :math:`a_j` and a curvature :math:`c_j`, and

    .. math:: x \leftarrow x - \sum_j \gamma_j \frac{a_j}{c_j} u_j.

    A small network chooses the kinds and lengths of the :math:`u_j`, and the factors
    :math:`\gamma_j`. It sees only ratios of differences of values, so the objective's scale
    and offset do not matter. `tell` accepts NaN and infinity, as "do not go there".

    `tell(state, values, points=points)` takes any points in any order, and `ask` gives new points
    while others await their values. A batch makes its step once all its points are told, unless
    24 more were asked for by then. A point that was not asked for leads the search if it is the
    lowest so far and within the bounds. Without `points`, the values are those of the last `ask`.

    Args:
      params: the network's weights, or None for the hand-set rules alone.
      max_evals: the evaluations to plan for, by default 4200. The search is wide at first and
        narrows towards this number. A run may go on beyond it; the plan is then doubled.
      step_size: the rough distance from the start to the optimum: a number, by default 1, or one
        for each variable.
      bounds: in any form that `minimize` takes. No query crosses them.

    Example:
      >>> import jax, jax.numpy as jnp, zo_l2l_jax as zo
      >>> opt = zo.pretrained("general", max_evals=1000)
      >>> state = opt.init(jax.random.key(0), jnp.zeros(10))
      >>> for _ in range(1000 // opt.num_points):
      ...     points, state = opt.ask(state)
      ...     state = opt.tell(state, jnp.sum((points - 1) ** 2, axis=1))
      >>> bool(jnp.allclose(state.x, 1, atol=1e-2))
      True
    """
    options = Options.read(max_evals=max_evals, step_size=step_size, bounds=bounds)
    weights = init_params(jax.random.key(0)) if params is None else params
    return configured(functools.partial(_build, weights), _NEEDS, options)


def _build(params: Params, options: Options) -> Optimizer:
    slots = max(_LEAST_SLOTS, (options.workers or 0) // _WORKERS_A_SLOT)

    def init(key: jax.Array, x0: PyTree) -> GeneralState:
        x0 = as_floats(x0)
        return _init(params, key, x0, options.budget, options.steps(x0), slots)

    def ask(state: GeneralState) -> tuple[PyTree, GeneralState]:
        return _ask(state, options.box(state.x))

    def tell(state: GeneralState, values: Any, points: PyTree = None) -> GeneralState:
        points, count = (None, NUM_POINTS) if points is None else read_points(points, state.x)
        values = read_values(values, (count,))
        if isinstance(values, np.ndarray):
            # Rounding to float32 first would erase small differences on a large offset.
            terms, values = batches.as_terms(values, state.best.dtype, np), _above_least(values, np)
        else:
            terms = _as_terms(values, state.best.dtype)
        if points is None:
            return _tell_last(params, state, values, terms)
        if count == 0:
            return state
        return _take_steps(params, _receive(state, points, terms, options.box(state.x)))

    optimizer = Optimizer(init, ask, tell, NUM_POINTS, verdict=_verdict)
    # `ask` keeps to the bounds itself, since it must know the points as they are returned.
    return dataclasses.replace(within_bounds(optimizer, options), ask=ask)


@functools.partial(jax.jit, static_argnames="slots")
def _init(
    params: Params, key: jax.Array, x0: PyTree, budget: Any, steps: Any, slots: int
) -> GeneralState:
    flat, unflatten = flatten(x0)
    if flat.size == 0:
        raise InputError("x0 holds no numbers. Give at least one variable.")
    return general_update.init(params, key, flat, budget, steps, slots)._replace(x=unflatten(flat))


@jax.jit
def _ask(state: GeneralState, box: Any) -> tuple[PyTree, GeneralState]:
    flat, unflatten = flatten(state.x)

    def rounded(rows: jax.Array) -> jax.Array:
        # The compiler must not compute them again for their fingerprints, with other rounding.
        return _as_rows(jax.lax.optimization_barrier(unflatten(rows)))

    spacing, box = _spacing(state.x), _flat_box(box, state.x)
    rows, after = overlap.ask(state._replace(x=flat), spacing, box, rounded)
    return unflatten(rows), after._replace(x=state.x)


_as_terms = jax.jit(functools.partial(batches.as_terms, xp=jnp), static_argnums=1)


@jax.jit
def _tell_last(
    params: Params, state: GeneralState, values: jax.Array, terms: jax.Array
) -> GeneralState:
    flat, unflatten = flatten(state.x)
    values = _above_least(values, jnp).astype(flat.dtype)
    state = overlap.tell_last(params, state._replace(x=flat), values, terms, _spacing(state.x))
    return state._replace(x=unflatten(state.x))


@jax.jit
def _receive(state: GeneralState, points: PyTree, terms: jax.Array, box: Any) -> GeneralState:
    rows = _as_rows(jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), points, state.x))
    if len(rows) >= NUM_POINTS:
        # They may hold a whole batch from an `ask` whose state was dropped.
        asked, awaiting = _ask(state, box)
        marks = batches.fingerprints(_as_rows(asked)), batches.fingerprints(rows)
        state = select(jnp.isin(*marks).all(), awaiting, state)
    flat, unflatten = flatten(state.x)
    state = overlap.receive(state._replace(x=flat), rows, terms, _flat_box(box, state.x))
    return state._replace(x=unflatten(state.x))


@jax.jit
def _take_steps(params: Params, state: GeneralState) -> GeneralState:
    """Compiled apart from `_receive`, so that one program serves any number of points."""
    flat, unflatten = flatten(state.x)
    state = overlap.take_steps(params, state._replace(x=flat), _spacing(state.x))
    return state._replace(x=unflatten(state.x))


def _as_rows(points: PyTree) -> jax.Array:
    return jax.vmap(lambda point: flatten(point)[0])(points)


def _flat_box(box: Any, x: PyTree) -> overlap.Box:
    def flat(side: PyTree) -> jax.Array:
        return flatten(jax.tree.map(jnp.full_like, x, side))[0]

    return None if box is None else (flat(box[0]), flat(box[1]))


def _verdict(state: GeneralState) -> Verdict:
    return Verdict(flatten(state.x)[1](state.best))


def _spacing(x: PyTree) -> jax.Array:
    """The least change of each variable that its own dtype does not round away."""

    def of_leaf(leaf: jax.Array) -> jax.Array:
        return float(jnp.finfo(leaf.dtype).eps) * jnp.abs(flatten(leaf)[0])

    return flatten(jax.tree.map(of_leaf, x))[0]


def _above_least(values: Any, xp: Any) -> Any:
    """Subtracts the least finite value. The result fits float32, and is NaN where not finite."""
    values = values.astype(xp.promote_types(values.dtype, xp.float32))
    finite = xp.isfinite(values)
    least = xp.min(values, where=finite, initial=xp.finfo(values.dtype).max)
    return xp.where(finite, xp.minimum(values - least, HUGE), xp.nan)
