"""The last check before a claim of convergence: is there a lower point along any variable?

This is the poll of a compass search. It starts at a small share of each variable's own size, and
goes on outwards for as long as the function stays level. Every other choice is tried.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import restarts, scaling, survey
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Arrival
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, largest
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search

_GROWTH = 30.0  # From one distance to the next. A gain that it steps over is within 30 roundings.
# How far a level function is followed, in sizes of the variable. Users' functions may not take huge
# arguments, so only one that has never changed is followed to the end of float64's digits.
_FARTHEST, _FARTHEST_IF_FLAT = 1e2, 1e16
_BEYOND = 1.001  # Farther than a distance, by more than rounding.
_STEP_PER_POLL = 100.0  # A variable's new step, in distances at which the function fell.
_NEAREST = 1e-12  # In steps: a variable nearer to 0 than this has no size of its own.
_LOOSE = 1e-6  # Within a tolerance above this, the user has asked not to look.


def is_polling(search: Search) -> jax.Array:
    return jnp.any(search.scales.polls > 0)


def begin(search: Search, limits: Limits, may_restart: bool) -> Search:
    """At the end of a descent, starts a poll if the search has newly settled.

    The first descent is polled too, since a wrong scale would mislead all that follow. On a grid
    each that leads is, since its region may have shrunk below the grid too soon.
    """
    is_settled = restarts.is_settled(search, may_restart)
    is_first = (search.finds.descents == 1) | (limits.grid is not None)
    is_first &= (search.finds.hits == 1) & ~search.is_noisy
    is_due = (is_settled & ~search.has_converged) | (is_first & ~search.population.is_active)
    is_due &= (search.finds.value != search.scales.polled_value) & (search.finds.value < jnp.inf)
    is_open = is_due & (_room(search, limits) > 0)
    scales = search.scales._replace(polls=jnp.where(is_open, _nearest(search, limits), 0))
    return search._replace(scales=scales, has_converged=is_settled & ~is_open.any())


def ask(search: Search, limits: Limits, arrival: Arrival) -> Search:
    """Puts the poll's points in place of the search's, while there is a poll."""
    polls, count = search.scales.polls.ravel(), len(search.points)
    is_awaited: Any = np.zeros(len(polls), bool)
    if arrival.waiting is not None:
        is_awaited = jnp.any(_distances(search, arrival.waiting, arrival.is_waiting) > 0, axis=0)
    # With points to spare, a side gets several distances.
    rungs = np.arange(count, dtype=np.float32)[:, None]
    chosen = largest(jnp.where(polls > 0, -rungs - count * is_awaited, -jnp.inf).ravel(), count)
    sides, rung = chosen % polls.size, chosen // polls.size
    growth = _GROWTH ** (rung / max(1, count / 4))
    eye = np.eye(len(search.best), dtype=np.float32)
    directions = jnp.concatenate([-eye, eye])[sides]
    offsets = (polls[sides] * growth)[:, None] * directions
    if limits.grid is not None:
        in_turn = (polls[sides][:, None] + rung[:, None] * limits.one) * directions
        offsets = jnp.where(limits.grid.is_choice, in_turn, offsets)
    centre = search.finds.point
    points = jnp.where(offsets == 0, centre, limits.nearest(centre + offsets))
    return search._replace(points=jnp.where(is_polling(search), points, search.points))


def advance(
    search: Search, values: jax.Array, is_told: Any, in_steps: Limits, may_restart: bool
) -> Search:
    """Takes the values of a poll. If it ends with a lower one, a descent starts from there."""
    finds, polls = search.finds, search.scales.polls
    limits = in_steps.in_units(search.scales.units)
    distances = _distances(search, search.points, is_told)
    rises, rounding = values - finds.value, restarts.rounding(search, True)

    def of_side(rows: jax.Array) -> jax.Array:
        """The farthest distance among these rows, or 0."""
        return jnp.max(distances * rows[:, None], axis=0).reshape(polls.shape)

    reached, fell_at = of_side(jnp.ones_like(rises)), of_side(rises < -rounding)
    size = jnp.maximum(limits.usual, jnp.abs(finds.point - limits.zero))
    farthest = size * jnp.where(finds.value < finds.first_value, _FARTHEST, _FARTHEST_IF_FLAT)
    is_open = (of_side(rises > rounding) == 0) & ((reached < farthest) | (of_side(rises < 0) > 0))
    # A variable that has wandered onto a plateau is tried at its start, where it had an effect.
    to_start = jnp.stack([finds.point, -finds.point])
    onward = _GROWTH * reached
    onward = is_open * jnp.where(
        to_start > _BEYOND * reached, jnp.minimum(onward, to_start), onward
    )
    if limits.grid is not None:  # Whole numbers are followed for as long as the function is lower.
        onward = jnp.where(limits.is_discrete & (fell_at > 0), 2 * reached, onward)
        onward = jnp.where(limits.grid.is_choice, reached + limits.one, onward)
        fell_at *= ~limits.is_discrete
    onward = jnp.where(fell_at > 0, -fell_at, onward * (reached < _room(search, limits)))
    polls = jnp.where((polls > 0) & (reached > 0), onward, polls)

    is_over = ~jnp.any(polls > 0)
    fallen = is_over * jnp.maximum(-polls, 0).max(axis=0)
    # A variable that was level nearby had too short a step, and maybe by far.
    was_level = jnp.any(-polls > 2 * _nearest(search, limits), axis=0)
    steps = jnp.maximum(_STEP_PER_POLL * fallen, was_level * limits.usual)
    is_back = jnp.abs(fallen - jnp.abs(finds.point)) < limits.precision**0.5 * fallen
    steps = jnp.where(is_back, scaling.steps_at_the_start(limits), steps)
    has_fallen = fallen.any() | (is_over & restarts.is_outdone(search))
    refuted = finds._replace(hits=jnp.zeros_like(finds.hits), descents=jnp.ones_like(finds.hits))
    polled_value = jnp.where(is_over & ~has_fallen, finds.value, search.scales.polled_value)
    scales = search.scales._replace(polls=~is_over * polls, polled_value=polled_value)
    search = search._replace(finds=select(has_fallen, refuted, finds), scales=scales)
    search = scaling.rescale(search, jnp.where(fallen > 0, steps, 1))
    is_confirmed = is_over & ~has_fallen & restarts.is_settled(search, may_restart)
    begun = restarts.begin_descent(
        search._replace(has_converged=is_confirmed),
        jnp.where(has_fallen, search.best, search.region.centre),
        in_steps.in_units(search.scales.units),
        search.population.is_active & ~has_fallen,
    )
    if search.archive is None:
        return begun
    return survey.begin(begun, search.archive.survey_length * ~has_fallen, search.archive.tabu)


def _nearest(search: Search, limits: Limits) -> jax.Array:
    """The first distance along each variable: a share of its size that the tolerance resolves."""
    size = jnp.abs(search.finds.point - limits.zero)
    reach = 1 + jnp.abs(search.finds.point)
    least = jnp.where(limits.tol > _LOOSE, 10 * limits.tol, _NEAREST * reach)
    real = jnp.maximum(10 * jnp.sqrt(limits.tol) * size, least + 10 * epsilon(reach) * reach)
    if limits.grid is None:
        return real
    point = search.finds.point
    cells = jnp.stack([point - limits.nearest(point, -1), limits.nearest(point, 1) - point])
    return jnp.where(limits.is_discrete, cells, real)


def _distances(search: Search, points: jax.Array, are_real: Any) -> jax.Array:
    """For each point and side, how far out it lies, or 0 unless it lies on that side alone."""
    offsets = points - search.finds.point
    is_poll = (jnp.sum(offsets != 0, axis=1) == 1) & are_real
    return jnp.maximum(jnp.concatenate([-offsets, offsets], axis=1), 0) * is_poll[:, None]


def _room(search: Search, limits: Limits) -> jax.Array:
    room = jnp.stack([search.finds.point - limits.lower, limits.upper - search.finds.point])
    # A whole number may miss its bound by rounding.
    return room - limits.is_discrete * limits.precision**0.5 * limits.one
