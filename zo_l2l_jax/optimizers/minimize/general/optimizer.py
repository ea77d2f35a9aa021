"""The general optimizer: learned sampling and updates for any objective."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.trees import as_floats, flatten
from zo_l2l_jax.core.values import read_values
from zo_l2l_jax.core.wrappers import within_bounds
from zo_l2l_jax.optimizers.minimize.general import update as general_update
from zo_l2l_jax.optimizers.minimize.general.network import Params, init_params
from zo_l2l_jax.optimizers.minimize.general.probes import HUGE, NUM_POINTS
from zo_l2l_jax.optimizers.minimize.general.update import GeneralState

_NEEDS = Needs(values="ratios", variables="centred")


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
    def init(key: jax.Array, x0: PyTree) -> GeneralState:
        x0 = as_floats(x0)
        return _init(params, key, x0, options.budget, options.steps(x0))

    def tell(state: GeneralState, values: Any) -> GeneralState:
        values = read_values(values, (NUM_POINTS,))
        if isinstance(values, np.ndarray):
            # Rounding to float32 first would erase small differences on a large offset.
            values = _above_least(values, np)
        return _tell(params, state, values)

    return within_bounds(Optimizer(init, _ask, tell, NUM_POINTS, verdict=_verdict), options)


@jax.jit
def _init(params: Params, key: jax.Array, x0: PyTree, budget: Any, steps: Any) -> GeneralState:
    flat, unflatten = flatten(x0)
    if flat.size == 0:
        raise InputError("x0 holds no numbers. Give at least one variable.")
    return general_update.init(params, key, flat, budget, steps)._replace(x=unflatten(flat))


@jax.jit
def _ask(state: GeneralState) -> tuple[PyTree, GeneralState]:
    flat, unflatten = flatten(state.x)
    return unflatten(general_update.queries(state._replace(x=flat), _spacing(state.x))), state


@jax.jit
def _tell(params: Params, state: GeneralState, values: jax.Array) -> GeneralState:
    flat, unflatten = flatten(state.x)
    values = _above_least(values, jnp).astype(flat.dtype)
    state = general_update.update(params, state._replace(x=flat), values, _spacing(state.x))
    return state._replace(x=unflatten(state.x))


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
