"""A random search that takes all that a driver can tell, and compiles at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import zo_l2l_jax as zo
from zo_l2l_jax.core.optimizer import configured
from zo_l2l_jax.core.outcome import violations
from zo_l2l_jax.core.trees import flatten

_ALL = ("takes_residuals", "takes_constraints", "takes_grid", "takes_points")


class State(NamedTuple):
    x: Any
    rank: Any  # The value, or a huge number plus the violation.
    asked: Any
    last: Any


@functools.cache
def climber(reach=1.0, converges_after=10**6, is_noisy=False, without=()):
    """With a `reach` of 0 it only ever asks for its best point."""
    takes = {name: name not in without for name in _ALL}
    needs = zo.Needs(values="exact", variables="unscaled", **takes)
    build = functools.partial(_build, reach, converges_after, is_noisy)
    return configured(build, needs, zo.Options())


def _build(reach, converges_after, is_noisy, options):
    count = options.workers or 1

    def init(key, x0):
        x0 = jax.tree.map(jnp.asarray, x0)
        flat = flatten(x0)[0]
        return State(x0, jnp.array(jnp.inf, flat.dtype), jnp.int32(0), jnp.tile(flat, (count, 1)))

    def ask(state):
        flat, unflatten = flatten(state.x)
        number = (state.asked + jnp.arange(count)[:, None]).astype(flat.dtype)
        directions = jnp.sin(number**2 * (1.3 + jnp.arange(flat.size)))
        points = flat + reach * 2 * 0.5 ** (number % 7) * directions
        if options.bounds is not None:
            points = jnp.clip(points, *(flatten(side)[0] for side in options.bounds))
        points = points if options.grid is None else options.grid.snap(points)
        return unflatten(points), state._replace(asked=state.asked + count, last=points)

    def tell(state, values, points=None):
        flat, unflatten = flatten(state.x)
        rows = state.last if points is None else jax.vmap(lambda x: flatten(x)[0])(points)
        ranks = jnp.asarray(values if options.is_equality is None else values.value)
        ranks = ranks if options.num_residuals is None else (ranks**2).sum(axis=1)
        if options.is_equality is not None:
            worst = violations(jnp.asarray(values.constraints), options.is_equality).max(axis=1)
            ranks = jnp.where(worst <= options.constraint_tol, ranks, 1e3 + worst)
        ranks = jnp.where(jnp.isfinite(ranks), ranks, jnp.inf)
        x = jnp.where(ranks.min() < state.rank, rows[ranks.argmin()], flat)
        return state._replace(x=unflatten(x), rank=jnp.minimum(ranks.min(), state.rank))

    def verdict(state):
        return zo.Verdict(state.x, state.rank, is_noisy, state.asked > converges_after)

    return zo.Optimizer(init, ask, tell, count, verdict=verdict)
