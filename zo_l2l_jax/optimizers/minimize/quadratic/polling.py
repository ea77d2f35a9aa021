"""The last check before a claim of convergence: is there a lower point along any variable?

This is the poll of a compass search. It starts at a small share of each variable's own size, and
goes on outwards for as long as the function stays level.
"""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import restarts, scaling
from zo_l2l_jax.optimizers.minimize.quadratic.state import Limits, Search, epsilon, largest

_GROWTH = 30.0  # From one distance to the next. A gain that it steps over is within 30 roundings.
# How far a level function is followed, in sizes of the variable. Users' functions may not take huge
# arguments, so only one that has never changed is followed to the end of float64's digits.
_FARTHEST, _FARTHEST_IF_FLAT = 1e2, 1e16
_STEP_PER_POLL = 100.0  # A variable's new step, in distances at which the function fell.
_NEAREST = 1e-12  # In steps: a variable nearer to 0 than this has no size of its own.
_LOOSE = 1e-6  # Within a tolerance above this, the user has asked not to look.


def is_polling(search: Search) -> jax.Array:
    return jnp.any(search.scales.polls > 0)


def begin(search: Search, limits: Limits, may_restart: bool) -> Search:
    """At the end of a descent, starts a poll if the search has newly settled.

    The first descent is polled too, since a wrong scale would mislead all that follow.
    """
    is_settled = restarts.is_settled(search, may_restart)
    is_first = (search.finds.descents == 1) & (search.finds.hits == 1) & ~search.is_noisy
    is_due = (is_settled & ~search.has_converged) | (is_first & ~search.population.is_active)
    is_due &= search.finds.value != search.scales.polled_value
    is_open = is_due & (_room(search, limits) > 0)
    scales = search.scales._replace(polls=jnp.where(is_open, _nearest(search, limits), 0))
    return search._replace(scales=scales, has_converged=is_settled & ~is_open.any())


def ask(search: Search, limits: Limits) -> Search:
    """Puts the poll's points in place of the search's, while there is a poll."""
    sides, distances = _due(search)
    eye = np.eye(len(search.best), dtype=np.float32)
    offsets = distances[:, None] * jnp.concatenate([-eye, eye])[sides]
    points = jnp.clip(search.finds.point + offsets, limits.lower, limits.upper)
    return search._replace(points=jnp.where(is_polling(search), points, search.points))


def advance(search: Search, values: jax.Array, in_steps: Limits, may_restart: bool) -> Search:
    """Takes the values of a poll. If it ends with a lower one, a descent starts from there."""
    finds, polls = search.finds, search.scales.polls
    limits = in_steps.in_units(search.scales.units)
    sides, distances = _due(search)
    rises, rounding = values - finds.value, restarts.rounding(finds, True)
    is_polled = sides[:, None] == np.arange(polls.size, dtype=np.int32)

    def of_side(rows: jax.Array) -> jax.Array:
        return jnp.max(jnp.where(is_polled, rows[:, None], False), axis=0).reshape(polls.shape)

    reached, fell_at = of_side(distances), of_side(jnp.where(rises < -rounding, distances, 0))
    size = jnp.maximum(limits.usual, jnp.abs(finds.point - limits.zero))
    farthest = size * jnp.where(finds.value < finds.first_value, _FARTHEST, _FARTHEST_IF_FLAT)
    is_open = ~of_side(rises > rounding) & (reached < _room(search, limits))
    is_open &= (reached < farthest) | of_side(rises < 0)
    onward = jnp.where(fell_at > 0, -fell_at, is_open * _GROWTH * reached)
    polls = jnp.where((polls > 0) & (reached > 0), onward, polls)

    is_over = ~jnp.any(polls > 0)
    fallen = is_over * jnp.maximum(-polls, 0).max(axis=0)
    # A variable that was level nearby had too short a step, and maybe by far.
    was_level = fallen > 2 * _nearest(search, limits)
    steps = jnp.maximum(_STEP_PER_POLL * fallen, was_level * limits.usual)
    has_fallen = fallen.any()
    refuted = finds._replace(hits=jnp.zeros_like(finds.hits), descents=jnp.ones_like(finds.hits))
    polled_value = jnp.where(is_over & ~has_fallen, finds.value, search.scales.polled_value)
    scales = search.scales._replace(polls=~is_over * polls, polled_value=polled_value)
    search = search._replace(finds=select(has_fallen, refuted, finds), scales=scales)
    search = scaling.rescale(search, jnp.where(fallen > 0, steps, 1))
    is_confirmed = is_over & ~has_fallen & restarts.is_settled(search, may_restart)
    return restarts.begin_descent(
        search._replace(has_converged=is_confirmed),
        jnp.where(has_fallen, search.best, search.region.centre),
        in_steps.in_units(search.scales.units),
        search.population.is_active & ~has_fallen,
    )


def _nearest(search: Search, limits: Limits) -> jax.Array:
    """The first distance along each variable: a share of its size that the tolerance resolves."""
    size = jnp.abs(search.finds.point - limits.zero)
    reach = 1 + jnp.abs(search.finds.point)
    least = jnp.where(limits.tol > _LOOSE, 10 * limits.tol, _NEAREST * reach)
    return jnp.maximum(10 * jnp.sqrt(limits.tol) * size, least + 10 * epsilon(reach) * reach)


def _due(search: Search) -> tuple[jax.Array, jax.Array]:
    """The side and distance of each point. With points to spare, a side gets several distances."""
    polls, count = search.scales.polls.ravel(), len(search.points)
    rungs = np.arange(count, dtype=np.float32)[:, None]
    chosen = largest(jnp.where(polls > 0, -rungs, -jnp.inf).ravel(), count)
    sides, rung = chosen % polls.size, chosen // polls.size
    return sides, polls[sides] * _GROWTH ** (rung / max(1, count / 4))


def _room(search: Search, limits: Limits) -> jax.Array:
    return jnp.stack([search.finds.point - limits.lower, limits.upper - search.finds.point])
