"""When a descent is over, and whether to start another."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    Finds,
    Limits,
    Search,
    epsilon,
    norm,
    start,
)


def is_over(search: Search, variation: jax.Array, limits: Limits) -> jax.Array:
    """`variation` is how much the function varies across the region."""
    region, finds = search.region, search.finds
    rounding = 4 * epsilon(variation)
    is_small = region.radius < jnp.maximum(limits.tol, rounding * norm(region.centre))
    is_level = variation < rounding * jnp.abs(region.value)
    is_hopeless = variation < 1e-4 * (region.value - finds.value)
    has_modelled = search.record.spent > len(region.centre) + 1
    is_lost = (region.value == jnp.inf) & ~search.population.is_active
    is_done = has_modelled & (is_level | is_hopeless | is_lost | _has_returned(search, limits))
    return is_small | is_done | ~jnp.isfinite(search.points).all()


def look_for_trap(search: Search) -> tuple[Search, jax.Array]:
    """Whether the first descent crawls along the edge of a cliff, in a tiny region.

    Its steps then fail often, and its gains are small but do not fade as they do near a minimum.
    """
    region, record, finds = search.region, search.record, search.finds
    count, dimension = search.points.shape
    is_due = record.spent % max(5 * (dimension + 1), 10 * count) < count
    lately, in_all = record.last_look - region.value, finds.first_value - region.value
    is_crawling = (1e-4 * in_all < lately) & (lately < 0.2 * in_all) & (region.radius < 0.01)
    is_first = (finds.descents == 0) & ~search.is_noisy & ~search.population.is_active
    record = record._replace(last_look=jnp.where(is_due, region.value, record.last_look))
    is_trapped = is_due & is_first & is_crawling & (record.failure_rate > 0.42)
    return search._replace(record=record), is_trapped


def restart(
    search: Search, draw: jax.Array, limits: Limits, is_trapped: Any, may_restart: bool
) -> tuple[Search, jax.Array]:
    """Notes where the descent ended, and starts another at a random point near the best.

    The search has converged once the descents that ended at the best point outnumber the others
    by two. An equal value elsewhere counts for less, since it may be a plateau. The second
    descent is like the first, unless that was trapped. Later ones begin by sampling.
    """
    region, finds = search.region, search.finds
    distance = norm(region.centre - finds.point)
    is_near = distance < jnp.maximum(0.01, 10 * limits.tol)
    is_level = jnp.abs(region.value - finds.value) <= rounding(finds, is_near)
    is_same = (is_level | (distance < 10 * limits.tol)) & (finds.value < jnp.inf)
    is_same |= _has_returned(search, limits)
    is_lower = region.value < finds.value
    finds = Finds(
        jnp.where(is_lower, region.centre, finds.point),
        jnp.minimum(region.value, finds.value),
        jnp.where(
            is_same, finds.hits + jnp.where(is_near, 1, 0.7), jnp.where(is_lower, 1, finds.hits)
        ),
        finds.descents + 1,
        finds.first_value,
    )
    # Reflected at the bounds, so that a start does not stick to the corner where the last ended.
    centre = finds.point + jnp.where(is_trapped, 0, draw)
    centre = 2 * jnp.clip(centre, limits.lower, limits.upper) - centre
    centre = jnp.clip(centre, limits.lower, limits.upper)
    # A function that was level may only have been looked at too closely.
    was_level = ~(finds.value < finds.first_value)
    is_settled = (2 * finds.hits >= finds.descents + 2 + was_level) | (not may_restart)
    search = begin_descent(
        search._replace(finds=finds),
        centre,
        limits,
        may_restart & (is_trapped | (finds.descents > 1)),
    )
    return search, is_settled


def begin_descent(search: Search, centre: jax.Array, limits: Limits, by_sampling: Any) -> Search:
    """Forgets the last descent, and starts one at `centre`."""
    fresh = start(len(centre), len(search.points), centre.dtype)
    return search._replace(
        points=jnp.clip(centre + fresh.points, limits.lower, limits.upper),
        memory=search.memory._replace(ages=fresh.memory.ages),
        region=fresh.region._replace(centre=centre, residuals=search.region.residuals),
        trial=fresh.trial,
        record=fresh.record,
        population=fresh.population._replace(is_active=by_sampling, mean=centre),
        scales=search.scales._replace(retries=fresh.scales.retries),
    )


def _has_returned(search: Search, limits: Limits) -> jax.Array:
    """Whether the descent is about to end where an earlier one did."""
    region, finds = search.region, search.finds
    is_near = norm(region.centre - finds.point) < jnp.sqrt(limits.tol) / 10
    return is_near & (region.value >= finds.value) & (finds.value < jnp.inf)


def rounding(finds: Finds, is_near: Any) -> jax.Array:
    """How far a value may lie from the lowest, and count as equal."""
    gain, size = finds.first_value - finds.value, jnp.abs(finds.value)
    # Close together, two points may differ by the rounding of a function that works in float32.
    return 1e-11 * gain + jnp.maximum(is_near * jnp.minimum(1e-6 * size, 1e-4 * gain), 1e-14 * size)
