"""When a descent is over, and whether to start another."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.quadratic import scaling
from zo_l2l_jax.optimizers.minimize.quadratic.answers import feasible_value
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Design, Limits
from zo_l2l_jax.optimizers.minimize.quadratic.state import Finds, Search, is_due, start

# These were tuned on the development half of CUTEst, and those for traps on a pendulum's control.
_HOPELESS = 1e-4  # A descent that varies by this share of its lag behind the best cannot catch up.
_TRAP_PERIOD = 5  # Times the number of variables plus one.
# In a trap, a period gains between these shares of all that was gained, in a region this small, and
# this share of the steps fails.
_TRAP_GAINS, _TRAP_RADIUS, _TRAP_FAILURES = (1e-4, 0.2), 0.01, 0.42
_NEAR = 0.01  # Two ends this many steps apart are the same minimum, if their values are equal.
_FAR_HIT = 0.7  # An equal value elsewhere counts for less, since it may be a plateau.
_JAMMED_HIT = 0.4  # Without sampling, three descents must be stopped at the same point of a wall.
_WALL = 0.2  # The share of failed points in memory at which they are more than mishaps.
_NEGLIGIBLE = 1e-11  # Of all that was gained.


def is_over(search: Search, variation: jax.Array, limits: Limits) -> jax.Array:
    """`variation` is how much the function varies across the region."""
    region, finds = search.region, search.finds
    precision = 4 * epsilon(variation)
    is_small = region.radius < jnp.maximum(limits.tol, precision * norm(region.centre))
    is_feasible = feasible_value(search, region) < jnp.inf
    is_level = is_feasible & (variation < precision * jnp.abs(region.value))
    is_hopeless = variation < _HOPELESS * (region.value - finds.value)
    has_modelled = search.record.spent > len(region.centre) + 1
    is_lost = (region.value == jnp.inf) & ~search.population.is_active
    is_done = has_modelled & (is_level | is_hopeless | is_lost | _has_returned(search, limits))
    if limits.grid is not None:  # The region holds no point that has not been seen.
        memory = search.memory
        apart = jnp.where(memory.ages < jnp.inf, norm(memory.points - search.points[0], 1), jnp.inf)
        is_done |= has_modelled & limits.is_discrete.all() & (apart.min() < limits.tol)
    return is_small | is_done | ~jnp.isfinite(search.points).all()


def look_for_trap(search: Search) -> tuple[Search, jax.Array]:
    """Whether the first descent crawls along the edge of a cliff, in a tiny region.

    Its steps then fail often, and its gains are small but do not fade as they do near a minimum.
    """
    region, record, finds = search.region, search.record, search.finds
    looks = is_due(search, _TRAP_PERIOD)
    lately, in_all = record.last_look - region.value, finds.first_value - region.value
    is_crawling = (_TRAP_GAINS[0] * in_all < lately) & (lately < _TRAP_GAINS[1] * in_all)
    is_crawling &= (region.radius < _TRAP_RADIUS) & (record.failure_rate > _TRAP_FAILURES)
    is_first = (finds.descents == 0) & ~search.is_noisy & ~search.population.is_active
    record = record._replace(last_look=jnp.where(looks, region.value, record.last_look))
    return search._replace(record=record), looks & is_first & is_crawling


def restart(
    search: Search, draw: jax.Array, limits: Limits, is_trapped: Any, is_left: Any, design: Design
) -> Search:
    """Notes where the descent ended, and starts another at a random point or with a survey."""
    # A model that is stopped by failed points has not shown that the end is a minimum.
    is_jammed = is_at_a_wall(search) & ~search.population.is_active
    is_lower, rules = feasible_value(search, search.region) < search.finds.value, search.rules
    weight = jnp.where(is_jammed, 0 if design.may_sample else _JAMMED_HIT, 1)
    weight *= jnp.logical_not(is_left)
    if (merit := search.merit) is not None:
        leeway = jnp.where(is_lower, merit.tol * _binding_penalties(search), merit.leeway)
        search = search._replace(merit=merit._replace(leeway=leeway))
    search = search._replace(finds=_with_end(search, limits, weight))
    factors = jnp.where(
        is_lower & jnp.logical_not(is_trapped | is_left) & ~is_jammed,
        scaling.at_the_end(search, limits),
        1,
    )
    search, limits = scaling.rescale(search, factors), limits.in_units(factors)
    finds = search.finds

    # Sampling gets along the edge of a cliff or a wall, so it goes on from there.
    goes_on = is_trapped | (is_jammed & is_lower & design.may_sample)
    about = jnp.where(rules.returns_to_start & (finds.descents % 2 == 1), 0, finds.point)
    centre = limits.reflected(jnp.where(goes_on, finds.point, about + draw))
    samples = is_trapped | is_jammed | (finds.descents >= rules.descents_by_model)
    return begin_descent(search, centre, limits, samples & design.may_sample)


def is_settled(search: Search, may_restart: bool) -> jax.Array:
    """Whether the descents that ended at the best point outnumber the others by two.

    Without `may_restart`, one is enough.
    """
    finds = search.finds
    # A function that was level may only have been looked at too closely.
    was_level = ~(finds.value < finds.first_value) & (search.merit is None)
    agree = 2 * finds.hits >= finds.descents + 2 + was_level if may_restart else finds.hits >= 1
    return agree & (finds.value < jnp.inf) & ~is_outdone(search)


def is_outdone(search: Search) -> jax.Array:
    """Whether some point is clearly lower than the end of every descent."""
    is_feasible = search.merit is None or search.merit.best_violation == 0
    lead = search.finds.value - search.best_value
    return is_feasible & (lead > _equal_within(search, True)) & ~search.is_noisy


def begin_descent(
    search: Search,
    centre: jax.Array,
    limits: Limits,
    by_sampling: Any,
    radius: Any = 1.0,
    metric: Any = None,
) -> Search:
    """Forgets the last descent, and starts one at `centre`, by default in a ball of one step."""
    fresh = start(len(centre), len(search.points), centre.dtype)
    metric = fresh.region.metric if metric is None else metric
    offsets = radius * search.rules.first_probe * fresh.points @ metric.T
    radius, zero = radius * fresh.region.radius, fresh.record.spent
    return search._replace(
        points=limits.nearest(centre + offsets),
        memory=search.memory._replace(ages=jnp.full_like(search.memory.ages, jnp.inf)),
        region=search.region._replace(
            centre=centre, value=fresh.region.value, radius=radius, metric=metric
        ),
        trial=fresh.trial,
        record=fresh.record,
        population=fresh.population._replace(is_active=by_sampling, mean=centre),
        scales=search.scales._replace(retries=fresh.scales.retries),
        ravine=fresh.ravine,
        archive=search.archive and search.archive._replace(survey_length=zero),
        plan=search.plan and search.plan._replace(recent=fresh.record.milestones),
    )


def is_at_a_wall(search: Search) -> jax.Array:
    """Whether many of the last points have failed."""
    used = search.memory.ages < jnp.inf
    return jnp.sum(used & (search.memory.values == jnp.inf)) > _WALL * used.sum()


def rounding(search: Search, is_near: Any) -> jax.Array:
    """How far rounding, and the tolerance of any constraints, may take a value from the lowest.

    Close together, two points may differ by that of a function that works in float32. But a large
    offset must not pass for it, so it is kept small against all that was gained.
    """
    finds, leeway = search.finds, 0 if search.merit is None else search.merit.leeway
    gain, size = jnp.abs(finds.first_value - finds.value), jnp.abs(finds.value)
    return jnp.maximum(is_near * jnp.minimum(1e-6 * size, 1e-4 * gain), 1e-14 * size) + leeway


def _equal_within(search: Search, is_near: Any) -> jax.Array:
    gain = jnp.abs(search.finds.first_value - search.finds.value)
    return rounding(search, is_near) + _NEGLIGIBLE * gain


def _binding_penalties(search: Search) -> jax.Array:
    merit = search.merit
    return jnp.sum(merit.penalties, where=search.region.constraints > -merit.tol)


def _with_end(search: Search, limits: Limits, weight: jax.Array) -> Finds:
    """Adds the descent that has ended. `weight` is its worth as evidence of a minimum."""
    region, finds = search.region, search.finds
    value = feasible_value(search, region)
    distance, is_lower = norm(region.centre - finds.point), value < finds.value
    is_near = distance < jnp.maximum(_NEAR, 10 * limits.tol)
    is_level = jnp.abs(value - finds.value) <= _equal_within(search, is_near)
    is_same = (is_level | (distance < 10 * limits.tol)) & (finds.value < jnp.inf)
    is_same |= _has_returned(search, limits)
    hits = finds.hits + is_same * weight * jnp.where(is_near, 1, _FAR_HIT)
    return Finds(
        jnp.where(is_lower, region.centre, finds.point),
        jnp.minimum(value, finds.value),
        jnp.where(is_lower & ~is_same, weight, hits),
        finds.descents + 1,
        finds.first_value,
    )


def _has_returned(search: Search, limits: Limits) -> jax.Array:
    """Whether the descent is about to end where an earlier one did."""
    region, finds = search.region, search.finds
    is_near = norm(region.centre - finds.point) < jnp.sqrt(limits.tol) / 10
    return is_near & (region.value >= finds.value) & (finds.value < jnp.inf)
