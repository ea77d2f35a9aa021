"""The last check before a claim of convergence: is there a lower point along any variable?

This is the poll of a compass search. It starts at a small share of each variable's own size, and
goes on outwards for as long as the function stays level.
"""

import jax
import jax.numpy as jnp
import numpy as np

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


def begin(search: Search, is_settled: jax.Array, limits: Limits) -> Search:
    """Starts a poll if the descents agree on a point, and it has not been polled yet."""
    point = search.finds.point
    own = 10 * jnp.sqrt(limits.tol) * jnp.abs(point - limits.zero)
    nearest = jnp.where(limits.tol > _LOOSE, 10 * limits.tol, _NEAREST * (1 + jnp.abs(point)))
    first = jnp.maximum(own, jnp.maximum(nearest, 10 * epsilon(point) * jnp.abs(point)))
    has_room = _room(search, limits) > 0
    search = _with_polls(search, jnp.where(has_room & is_settled & ~search.has_converged, first, 0))
    return search._replace(has_converged=is_settled & ~is_polling(search))


def ask(search: Search, limits: Limits) -> Search:
    """Puts the poll's points in place of the search's, while there is a poll."""
    sides, distances = _due(search)
    eye = np.eye(len(search.best), dtype=np.float32)
    offsets = distances[:, None] * jnp.concatenate([-eye, eye])[sides]
    points = jnp.clip(search.finds.point + offsets, limits.lower, limits.upper)
    return search._replace(points=jnp.where(is_polling(search), points, search.points))


def advance(search: Search, values: jax.Array, in_steps: Limits) -> Search:
    """Takes the values of a poll. A lower one starts the search anew, at its own scale."""
    finds, polls = search.finds, search.scales.polls
    limits = in_steps.in_units(search.scales.units)
    sides, distances = _due(search)
    rises, rounding = values - finds.value, restarts.rounding(finds, True)
    is_polled = sides[:, None] == np.arange(polls.size, dtype=np.int32)

    def of_side(rows: jax.Array) -> jax.Array:
        return jnp.max(jnp.where(is_polled, rows[:, None], False), axis=0).reshape(polls.shape)

    fallen = of_side(jnp.where(rises < -rounding, distances, 0)).max(axis=0)
    reached, has_fallen = of_side(distances), fallen.any()
    size = jnp.maximum(limits.usual, jnp.abs(finds.point - limits.zero))
    farthest = size * jnp.where(finds.value < finds.first_value, _FARTHEST, _FARTHEST_IF_FLAT)
    is_open = (polls > 0) & ~of_side(rises > rounding) & (reached < _room(search, limits))
    is_open &= (reached < farthest) | of_side(rises < 0)
    polls = ~has_fallen * jnp.where(reached > 0, is_open * _GROWTH * reached, polls)

    forgotten = finds._replace(hits=finds.hits * ~has_fallen, descents=finds.descents * ~has_fallen)
    search = _with_polls(search._replace(finds=forgotten), polls)
    search = scaling.rescale(search, jnp.where(fallen > 0, _STEP_PER_POLL * fallen, 1))
    return restarts.begin_descent(
        search._replace(has_converged=~has_fallen & ~is_polling(search)),
        jnp.where(has_fallen, search.best, search.region.centre),
        in_steps.in_units(search.scales.units),
        search.population.is_active & ~has_fallen,
    )


def _due(search: Search) -> tuple[jax.Array, jax.Array]:
    """The side and distance of each point. With points to spare, a side gets several distances."""
    polls, count = search.scales.polls.ravel(), len(search.points)
    rungs = np.arange(count, dtype=np.float32)[:, None]
    chosen = largest(jnp.where(polls > 0, -rungs, -jnp.inf).ravel(), count)
    sides, rung = chosen % polls.size, chosen // polls.size
    return sides, polls[sides] * _GROWTH ** (rung / max(1, count / 4))


def _room(search: Search, limits: Limits) -> jax.Array:
    return jnp.stack([search.finds.point - limits.lower, limits.upper - search.finds.point])


def _with_polls(search: Search, polls: jax.Array) -> Search:
    return search._replace(scales=search.scales._replace(polls=polls))
