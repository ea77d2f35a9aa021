"""The quadratic optimizer in a bare loop, with the scales and the stop that `zo.minimize` gives it.

S2MPJ's half a million evaluations would spend most of their time in the driver. Here the state is
one vector, and one compiled step serves all problems of a size, with any weights.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.minimize.s2mpj_problems import Problem
from zo_l2l_jax.minimization.space import make_space
from zo_l2l_jax.optimizers.minimize.quadratic import network
from zo_l2l_jax.optimizers.minimize.quadratic.state import Limits, start
from zo_l2l_jax.optimizers.minimize.quadratic.update import update
from zo_l2l_jax.pretrained.loader import optimizer_weights

_TOL = 1e-8


@functools.cache
def _params(is_trained: bool) -> network.Params:
    shipped = optimizer_weights("quadratic").params
    return {name: jnp.asarray(leaf) * is_trained for name, leaf in shipped.items()}


@functools.cache
def _stepper(dimension: int) -> tuple[Any, jax.Array]:
    first, unravel = ravel_pytree(start(dimension, 1, np.float64))

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
    def step(params: network.Params, state: jax.Array, given: jax.Array) -> tuple[Any, Any]:
        rows = given[2:].reshape(-1, dimension)
        limits = Limits(rows[0], rows[1], given[1])
        search = update(
            params, unravel(state), given[:1], rows[2:], limits, is_bounded=True, may_restart=True
        )
        told = jnp.concatenate([search.points[0], search.best, search.has_converged[None]])
        return ravel_pytree(search)[0], told

    return step, first


@jax.enable_x64()
def solve(problem: Problem, budget: int, seed: int, *, is_trained: bool) -> np.ndarray:
    bounds, size = (problem.lower, problem.upper), len(problem.x0)
    space = make_space(problem.x0, bounds, None, compiled=False, centred=True)
    sides = space.optimizer_bounds() or (problem.lower, problem.upper)
    limits = np.concatenate([[max(_TOL, space.resolution())], *sides])
    (step, state), rng = _stepper(size), np.random.default_rng([seed, 1])

    def to_user(point: np.ndarray) -> np.ndarray:
        return np.clip(space.start + space.unit * point, *bounds)

    told = np.zeros(2 * size + 1)
    for _ in range(budget):
        value = problem.fun(to_user(told[:size]))
        given = np.concatenate([[value], limits, rng.normal(size=size * size)])
        state, told = step(_params(is_trained), state, given)
        told = np.asarray(told)
        if told[-1]:
            break
    return to_user(told[size:-1])
