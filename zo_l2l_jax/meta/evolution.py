"""Meta-training of the general optimizer by evolution strategies.

Whole runs are scored, so there is no truncation bias, and neither the objectives nor
the optimizer's discrete choices need a gradient.
"""

import functools

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.optimizers.general import update as general_update
from zo_l2l_jax.optimizers.general.network import Params
from zo_l2l_jax.optimizers.general.probes import NUM_POINTS
from zo_l2l_jax.tasks.analytic import Problem, exact_values

_SOLVED = 1e-9  # Nothing is gained below this share of the starting value.
_NEGLIGIBLE_SPREAD = 0.03  # In log loss. Runs that differ by less teach little.


def log_loss(params: Params, key: jax.Array, problem: Problem, budget: jax.Array) -> jax.Array:
    """Runs the optimizer on `problem` for `budget` evaluations.

    Returns:
      The log of the noise-free value at the best point over the value at the start.
    """
    init_key, noise_key = jax.random.split(key)
    start = jnp.zeros_like(problem.optimum)

    def inside(points: jax.Array) -> jax.Array:
        return jnp.clip(points, -problem.bound, problem.bound)

    def step(index: jax.Array, state: general_update.GeneralState) -> general_update.GeneralState:
        values = exact_values(problem, inside(general_update.queries(state)))
        noise = jax.random.normal(jax.random.fold_in(noise_key, index), values.shape)
        state = general_update.update(params, state, values * jnp.exp(problem.noise * noise))
        return state._replace(x=inside(state.x))

    state = general_update.init(params, init_key, start, budget, problem.step_size)
    state = jax.lax.fori_loop(0, budget // NUM_POINTS, step, state)
    first, last = exact_values(problem, jnp.stack([start, inside(state.best)]))
    return jnp.log(jnp.where(first > 0, last / first, 0) + _SOLVED)


@functools.partial(jax.jit, static_argnames="num_pairs")
def evolution_gradient(
    params: Params,
    key: jax.Array,
    problem: Problem,
    budget: jax.Array,
    *,
    sigma: float,
    num_pairs: int,
) -> tuple[Params, jax.Array]:
    """Estimates the gradient of `log_loss` from mirrored perturbations of the weights.

    All perturbations meet the same problem with the same random numbers. Their losses
    are divided by their spread: otherwise the easy problems, where losses span twenty
    orders of magnitude, would drown the rugged ones.

    Returns:
      The estimate, and the mean loss.
    """
    noise_key, run_key = jax.random.split(key)
    flat, unravel = ravel_pytree(params)
    noise = jax.random.normal(noise_key, (num_pairs, flat.size))
    noise = jnp.concatenate([noise, -noise])
    losses = jax.vmap(lambda row: log_loss(unravel(flat + sigma * row), run_key, problem, budget))(
        noise
    )
    scores = (losses - losses.mean()) / (losses.std() + _NEGLIGIBLE_SPREAD)
    return unravel(scores @ noise / len(noise)), losses.mean()
