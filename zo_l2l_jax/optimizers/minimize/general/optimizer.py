"""The general optimizer: learned sampling and updates for any objective."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Conditions, Needs, Optimizer, PyTree, Verdict
from zo_l2l_jax.optimizers.minimize.general import update as general_update
from zo_l2l_jax.optimizers.minimize.general.network import Params
from zo_l2l_jax.optimizers.minimize.general.probes import NUM_POINTS
from zo_l2l_jax.optimizers.minimize.general.update import GeneralState

_DEFAULT_MAX_EVALS = 4200


@memoized
def general_optimizer(
    params: Params, *, max_evals: int = _DEFAULT_MAX_EVALS, step_size: float | None = None
) -> Optimizer:
    r"""The optimizer behind `zo.pretrained("general")`.

    A step evaluates the centre :math:`x`, the best point so far, and nine pairs
    :math:`x \pm u_j`. Each pair gives a slope :math:`a_j` and a curvature :math:`c_j`, and

    .. math:: x \leftarrow x - \sum_j \gamma_j \frac{a_j}{c_j} u_j.

    A small network chooses the kinds and lengths of the :math:`u_j`, and the factors
    :math:`\gamma_j`. It sees only ratios of differences of values, so the objective's scale
    and offset do not matter. `tell` accepts NaN and infinity, as "do not go there".

    Args:
      params: the network's weights.
      max_evals: the evaluations to plan for. The search is wide at first and narrows towards
        this number. A run may go on beyond it; the plan is then doubled.
      step_size: the rough distance per variable from the start to the optimum. By default 1.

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
    if not max_evals >= 1:
        raise InputError(f"max_evals is {max_evals}. Give a number of at least 1.")
    if step_size is not None and not 0 < step_size < math.inf:
        raise InputError(f"step_size is {step_size}. Give a finite number above 0.")

    @jax.jit
    def init(key: jax.Array, x0: PyTree) -> GeneralState:
        x0 = jax.tree.map(lambda leaf: leaf.astype(_working_dtype(leaf)), x0)
        flat, unravel = ravel_pytree(x0)
        if flat.size == 0:
            raise InputError("x0 holds no numbers. Give at least one variable.")
        state = general_update.init(params, key, flat, max_evals, step_size or 1.0)
        return state._replace(x=unravel(flat))

    @jax.jit
    def ask(state: GeneralState) -> tuple[PyTree, GeneralState]:
        flat, unravel = ravel_pytree(state.x)
        return jax.vmap(unravel)(general_update.queries(state._replace(x=flat))), state

    @jax.jit
    def update(state: GeneralState, values: jax.Array) -> GeneralState:
        flat, unravel = ravel_pytree(state.x)
        values = _above_least(values, jnp).astype(flat.dtype)
        state = general_update.update(params, state._replace(x=flat), values)
        return state._replace(x=unravel(state.x))

    def tell(state: GeneralState, values: Any) -> GeneralState:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            values = jnp.asarray(values)
        elif not isinstance(values, jax.Array):
            # Rounding to float32 first would erase small differences on a large offset.
            values = _above_least(np.asarray(values, np.float64), np)
        if values.shape != (NUM_POINTS,):
            raise InputError(
                f"tell got values of shape {values.shape}. Give one number for each of the "
                f"{NUM_POINTS} points that ask returned."
            )
        return update(state, values)

    needs = Needs(
        finite_values=False,
        centred=True,
        step_size=step_size,
        ignores_offset=True,
        ignores_scale=True,
    )
    return Optimizer(init, ask, tell, NUM_POINTS, needs=needs, prepare=_plan, verdict=_verdict)


def _verdict(state: GeneralState) -> Verdict:
    return Verdict(ravel_pytree(state.x)[1](state.best))


def _plan(optimizer: Optimizer, conditions: Conditions) -> Optimizer:
    """Plans for the driver's budget and step size, where it has them."""
    known = {"budget": conditions.budget, "step_size": conditions.step_size}

    def init(key: jax.Array, x0: PyTree) -> GeneralState:
        state = optimizer.init(key, x0)
        dtype = state.budget.dtype
        return state._replace(
            **{
                name: jnp.asarray(value, dtype)
                for name, value in known.items()
                if value is not None
            }
        )

    return dataclasses.replace(optimizer, init=init)


def _working_dtype(leaf: jax.Array) -> jnp.dtype:
    return jnp.promote_types(leaf.dtype, jnp.float32)


def _above_least(values: Any, xp: Any) -> Any:
    """Subtracts the least finite value. The result fits float32, and is NaN where not finite."""
    values = values.astype(xp.promote_types(values.dtype, xp.float32))
    finite = xp.isfinite(values)
    least = xp.min(values, where=finite, initial=xp.finfo(values.dtype).max)
    return xp.where(finite, xp.minimum(values - least, 1e30), xp.nan)
