"""ZO-SZVR-G: ZO-SGD with the variance of its directions reduced by a snapshot."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.migration import Saved, widened
from zo_l2l_jax.core.optimizer import Optimizer, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.trees import PyTree, as_floats, flatten
from zo_l2l_jax.core.wrappers import within_bounds
from zo_l2l_jax.optimizers.paper import queries
from zo_l2l_jax.optimizers.paper.noise import standard_normal


class SzvrState(NamedTuple):
    x: PyTree
    key: jax.Array
    round: jax.Array  # Within the epoch.
    directions: jax.Array
    snapshot: jax.Array
    snapshot_gradient: jax.Array
    control: jax.Array  # The estimate at the snapshot along the current directions.

    def migrate_saved(self, saved: Saved) -> Saved:
        return widened(saved, self)


@memoized
def zo_szvr_g(
    learning_rate: float,
    *,
    num_queries: int = 20,
    mu: float = queries.DEFAULT_MU,
    epoch_length: int = 10,
    snapshot_queries: int = 100,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """Steps along `g_u(x) - g_u(s) + G(s)`, where `g_u` is the estimate along directions `u`.

    Each epoch takes a snapshot `s = x`, and estimates `G(s)` from `snapshot_queries` directions.
    Every ask has `num_queries + 1` points, so that shapes stay fixed under `scan`: an epoch is
    some rounds for `G(s)`, then two for each step, at `s` and at `x`.

    Args:
      learning_rate: multiplies each step.
      num_queries: the directions in each round.
      mu: the smoothing parameter.
      epoch_length: the steps between snapshots.
      snapshot_queries: rounded up to a multiple of `num_queries`.
      step_size: the unit of the variables: a number, by default 1, or one for each.
      bounds: in any form that `minimize` takes. No query crosses them.
    """
    queries.check_settings(num_queries, mu)
    if min(epoch_length, snapshot_queries) < 1:
        raise InputError("epoch_length and snapshot_queries must be at least 1.")
    snapshot_rounds = -(-snapshot_queries // num_queries)
    build = functools.partial(_build, learning_rate, num_queries, mu, epoch_length, snapshot_rounds)
    return configured(build, queries.NEEDS, Options.read(step_size=step_size, bounds=bounds))


def _build(
    learning_rate: float,
    num_queries: int,
    mu: float,
    epoch_length: int,
    snapshot_rounds: int,
    options: Options,
) -> Optimizer:
    moves = (False,) * snapshot_rounds + (False, True) * epoch_length

    def init(key: jax.Array, x0: PyTree) -> SzvrState:
        x0 = as_floats(x0)
        flat, _ = flatten(x0)
        directions, zeros = jnp.zeros((num_queries, flat.size), flat.dtype), jnp.zeros_like(flat)
        return SzvrState(x0, key, jnp.int32(0), directions, flat, zeros, zeros)

    def ask(state: SzvrState) -> tuple[PyTree, SzvrState]:
        flat, unflatten = flatten(state.x)
        key, noise_key = jax.random.split(state.key)
        is_move = jnp.array(moves)[state.round]
        noise = standard_normal(noise_key, state.directions.shape, flat.dtype)
        directions = jnp.where(is_move, state.directions, noise)
        snapshot = jnp.where(state.round == 0, flat, state.snapshot)
        centre = jnp.where(is_move, flat, snapshot)
        points = unflatten(queries.around(centre, directions, mu * options.steps(state.x)))
        return points, state._replace(key=key, directions=directions, snapshot=snapshot)

    def tell(state: SzvrState, values: Any) -> SzvrState:
        estimate = queries.estimate_from(values, state.directions, mu)
        flat, unflatten = flatten(state.x)
        gradient = jnp.where(state.round == 0, 0, state.snapshot_gradient)
        gradient += jnp.where(state.round < snapshot_rounds, estimate / snapshot_rounds, 0)
        rate = jnp.asarray(learning_rate * options.steps(state.x), flat.dtype)
        moved = flat - rate * (estimate - state.control + gradient)
        return state._replace(
            x=unflatten(jnp.where(jnp.array(moves)[state.round], moved, flat)),
            round=(state.round + 1) % len(moves),
            snapshot_gradient=gradient,
            control=estimate,
        )

    return within_bounds(Optimizer(init, ask, tell, num_queries + 1, moves), options)
