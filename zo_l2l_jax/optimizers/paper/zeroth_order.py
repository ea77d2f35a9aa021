"""A sampler joined to an update rule is a zeroth-order optimizer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.migration import Saved, widened
from zo_l2l_jax.core.optimizer import Optimizer, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.trees import PyTree, as_floats, flatten
from zo_l2l_jax.core.wrappers import within_bounds
from zo_l2l_jax.optimizers.paper import queries
from zo_l2l_jax.optimizers.paper.flat_states import spread_over_leaves
from zo_l2l_jax.optimizers.paper.noise import standard_normal
from zo_l2l_jax.optimizers.paper.samplers import Sampler, gaussian

# Makes an update rule and a sampler. They are closures, and cannot be pickled as their maker can.
Parts = Callable[[], tuple[optax.GradientTransformation, Sampler]]


class ZerothOrderState(NamedTuple):
    x: PyTree
    key: jax.Array
    directions: jax.Array
    estimate: jax.Array
    update: jax.Array
    sampler_state: Any
    update_state: optax.OptState

    def migrate_saved(self, saved: Saved) -> Saved:
        return widened(spread_over_leaves(saved, self), self)


def zeroth_order(
    update_rule: optax.GradientTransformation,
    sampler: Sampler | None = None,
    *,
    num_queries: int = 20,
    mu: float = queries.DEFAULT_MU,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """Drives any optax optimizer with gradient estimates, at `num_queries + 1` points a step.

    A value that is NaN or infinite counts as the worst finite one of its step.

    Args:
      update_rule: receives the estimate and the parameters in the form of `x0`, in float32 or
        wider. Keywords of `tell`, such as `value=values[0]`, are its extra arguments.
      sampler: where to query; by default N(0, I).
      num_queries: the paper's q, the directions in each estimate.
      mu: the smoothing parameter, the length of a query's step along its direction.
      step_size: the unit in which the sampler and the rule see the variables: a number, by
        default 1, or one for each variable.
      bounds: in any form that `minimize` takes. No query crosses them.

    Example:
      >>> import jax, jax.numpy as jnp, optax, zo_l2l_jax as zo
      >>> optimizer = zo.zeroth_order(optax.sgd(0.1, momentum=0.5))
      >>> state = optimizer.init(jax.random.key(0), jnp.ones(3))
      >>> for _ in range(30):
      ...     points, state = optimizer.ask(state)
      ...     state = optimizer.tell(state, jnp.sum(points**2, axis=1))
      >>> bool(jnp.abs(state.x).max() < 0.01)
      True
    """
    if not hasattr(update_rule, "update"):
        raise InputError(f"update_rule is {update_rule!r:.60}. Give one such as optax.adam(0.01).")
    return joined(lambda: (update_rule, sampler or gaussian()), num_queries, mu, step_size, bounds)


def joined(parts: Parts, num_queries: int, mu: float, step_size: Any, bounds: Any) -> Optimizer:
    """`zeroth_order`, from a function that makes its first two arguments."""
    queries.check_settings(num_queries, mu)
    options = Options.read(step_size=step_size, bounds=bounds)
    return configured(functools.partial(_build, parts, num_queries, mu), queries.NEEDS, options)


def _build(parts: Parts, num_queries: int, mu: float, options: Options) -> Optimizer:
    update_rule, (init_sampler, sample) = parts()

    def in_units(x: PyTree) -> tuple[PyTree, jax.Array]:
        """The parameters as the rule sees them, and their units. Adam underflows in float16."""
        flat, _ = flatten(x)
        units = jnp.asarray(options.steps(x), flat.dtype)
        _, unflatten = flatten(optax.tree.cast(x, flat.dtype))
        return unflatten(flat / units), units

    def init(key: jax.Array, x0: PyTree) -> ZerothOrderState:
        x0 = as_floats(x0)
        params, _ = in_units(x0)
        flat, _ = flatten(params)
        zeros, directions = jnp.zeros_like(flat), jnp.zeros((num_queries, flat.size), flat.dtype)
        return ZerothOrderState(
            x0, key, directions, zeros, zeros, init_sampler(flat), update_rule.init(params)
        )

    def ask(state: ZerothOrderState) -> tuple[PyTree, ZerothOrderState]:
        key, noise_key, sampler_key = jax.random.split(state.key, 3)
        noise = standard_normal(noise_key, state.directions.shape, state.directions.dtype)
        hints = jnp.stack([state.estimate, state.update])
        directions, sampler_state = sample(state.sampler_state, sampler_key, noise, hints)
        flat, unflatten = flatten(state.x)
        points = unflatten(queries.around(flat, directions, mu * options.steps(state.x)))
        return points, state._replace(key=key, directions=directions, sampler_state=sampler_state)

    def tell(state: ZerothOrderState, values: Any, **extra_args: Any) -> ZerothOrderState:
        estimate = queries.estimate_from(values, state.directions, mu)
        params, units = in_units(state.x)
        gradients = flatten(params)[1](estimate)
        updates, update_state = _update(
            update_rule, gradients, state.update_state, params, extra_args
        )
        (flat, unflatten), (update, _) = flatten(state.x), flatten(updates, estimate.dtype)
        x = unflatten(flat + units * update)
        return state._replace(x=x, estimate=estimate, update=update, update_state=update_state)

    return within_bounds(Optimizer(init, ask, tell, num_queries + 1), options)


def _update(rule: Any, gradients: PyTree, state: Any, params: PyTree, extra_args: Any) -> Any:
    if "points" in extra_args:  # A rule would ignore them in silence.
        raise InputError("This optimizer must be told the values at its own points. Drop points=.")
    try:
        return optax.with_extra_args_support(rule).update(gradients, state, params, **extra_args)
    except TypeError as error:
        if "required keyword-only argument" not in str(error):
            raise
        raise InputError(
            f"The update rule needs more than a gradient: {error}. Pass that to tell in a loop of "
            "your own, as in tell(state, values, value=values[0])."
        ) from error
