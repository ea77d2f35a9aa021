"""A sampler joined to an update rule is a zeroth-order optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.core.optimizer import Optimizer, PyTree
from zo_l2l_jax.optimizers.paper import queries
from zo_l2l_jax.optimizers.paper.estimators import gaussian_estimate
from zo_l2l_jax.optimizers.paper.noise import standard_normal
from zo_l2l_jax.optimizers.paper.samplers import Sampler, gaussian

# Small enough for a smooth function, and large enough to rise above float32's rounding.
DEFAULT_MU = 1e-4


class ZerothOrderState(NamedTuple):
    x: PyTree
    key: jax.Array
    directions: jax.Array
    estimate: jax.Array
    update: jax.Array
    sampler_state: Any
    update_state: optax.OptState


def zeroth_order(
    update_rule: optax.GradientTransformation,
    sampler: Sampler | None = None,
    *,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
) -> Optimizer:
    """Drives any optax optimizer with gradient estimates, at `num_queries + 1` points a step.

    A value that is NaN or infinite counts as the worst finite one of its step.

    Args:
      update_rule: receives the estimate as one flat vector.
      sampler: where to query; by default N(0, I).
      num_queries: the paper's q, the directions in each estimate.
      mu: the smoothing parameter, the length of a query's step along its direction.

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
    queries.check_settings(num_queries, mu)
    init_sampler, sample = sampler or gaussian()

    def init(key: jax.Array, x0: PyTree) -> ZerothOrderState:
        x0 = queries.as_floats(x0)
        flat, _ = ravel_pytree(x0)
        zeros = jnp.zeros_like(flat)
        directions = jnp.zeros((num_queries, flat.size), flat.dtype)
        return ZerothOrderState(
            x0, key, directions, zeros, zeros, init_sampler(flat), update_rule.init(flat)
        )

    def ask(state: ZerothOrderState) -> tuple[PyTree, ZerothOrderState]:
        key, noise_key, sampler_key = jax.random.split(state.key, 3)
        noise = standard_normal(noise_key, state.directions.shape, state.directions.dtype)
        hints = jnp.stack([state.estimate, state.update])
        directions, sampler_state = sample(state.sampler_state, sampler_key, noise, hints)
        points = queries.query_points(state.x, directions, mu)
        return points, state._replace(key=key, directions=directions, sampler_state=sampler_state)

    def tell(state: ZerothOrderState, values: Any) -> ZerothOrderState:
        values = queries.checked_values(values, num_queries + 1)
        estimate = gaussian_estimate(values, state.directions, mu)
        flat, unravel = ravel_pytree(state.x)
        update: Any
        update, update_state = update_rule.update(estimate, state.update_state, flat)
        return state._replace(
            x=unravel(flat + update), estimate=estimate, update=update, update_state=update_state
        )

    return Optimizer(init, ask, tell, num_queries + 1, needs=queries.NEEDS)
