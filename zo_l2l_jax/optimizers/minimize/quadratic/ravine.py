"""Long steps along a narrow, curved valley, by the ravine method of Gelfand and Tsetlin.

A quadratic fits only a short stretch of such a valley, so the descent crawls. Its path shows where
the valley goes. The search jumps ahead along it, and has one period to get back down to the floor.
"""

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.restarts import begin_descent
from zo_l2l_jax.optimizers.minimize.quadratic.state import Ravine, Search, is_due

# These were tuned on NIST's regressions, with the sum of squares as the only feedback.
_PERIOD = 8  # Times the number of variables plus one: enough to fit a model and to descend.
# A descent crawls if its last two periods turned by less than this angle, the second gained this
# share of what the first did, and it covered this many radii.
_MOST_TURN, _LEAST_GAIN, _LEAST_RADII = 0.6, 0.25, 3
_FIRST_STRIDE, _BACKTRACK, _LEAST_STRIDE = 2.0, 0.25, 0.3  # So a failed jump is tried once more.
_WIDENING = 2  # Of the region, since a jump lands above the floor.


def follow(search: Search, from_offsets: jax.Array, limits: Limits) -> Search:
    """At the end of a period, notes the centre, and jumps if the descent crawls.

    If a jump has not paid and no other is due, the descent goes back to where it jumped from.
    """
    region, ravine = search.region, search.ravine
    has_gained = region.value <= ravine.values[-1]
    noted = Ravine(
        jnp.concatenate([ravine.points[1:], region.centre[None]]),
        jnp.append(ravine.values[1:], region.value),
        jnp.full_like(ravine.stride, _FIRST_STRIDE),
    )
    ravine = select(has_gained, noted, ravine._replace(stride=_BACKTRACK * ravine.stride))

    earlier, later = jnp.diff(ravine.points, axis=0)
    lengths, gains = (norm(earlier), norm(later)), -jnp.diff(ravine.values)
    turn = later / lengths[1] - earlier / lengths[0]
    is_crawling = (norm(turn) < _MOST_TURN) & (gains[1] > _LEAST_GAIN * gains[0])
    is_crawling &= (norm(from_offsets @ later) > _LEAST_RADII) | ~has_gained
    jumps = is_crawling & (ravine.stride > _LEAST_STRIDE)
    # Along the parabola through the three points.
    distance = jumps * ravine.stride * lengths[1]
    bend = (distance + lengths[1]) * turn / (lengths[0] + lengths[1])
    landing = ravine.points[-1] + distance * (later / lengths[1] + bend)
    landing = jnp.clip(landing, limits.lower, limits.upper)
    landed = begin_descent(search, landing, limits, False, _WIDENING * region.radius, region.metric)

    is_turn = is_due(search, _PERIOD) & (search.record.spent > len(search.points))
    is_turn &= ~search.is_noisy & ~search.population.is_active
    after = select(jumps | ~has_gained, landed, search)._replace(ravine=ravine)
    return select(is_turn, after, search)
