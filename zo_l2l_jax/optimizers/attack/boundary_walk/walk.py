"""A walk along the decision boundary, on which every query is both a probe and a candidate.

A query lies at the walk's radius, in its direction plus a probe. If it fools the model, the
direction turns towards the probe and the radius shrinks; if not, the reverse. The radius thus
stays where half of the queries succeed, and each answer is worth a whole bit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.boundary_walk.rays import change_along, direction_of, rms

_RATE, _DELAY, _LAST_RATE = 1.4, 10, 0.3
_WIDTH, _WIDEST = 8.0, 0.8  # Of a probe: in turns of one step, and beside the direction.
_TRACKING, _HURRY, _LONGEST_STRIDE = 1.0, 2.0, 0.2
_HARDNESS = 4.0  # The direction's size. Under L-infinity it says how many values are at the radius.
_PATIENCE, _ASTRAY = 12, 1.3


class Walk(NamedTuple):
    direction: jax.Array
    radius: jax.Array
    steps: jax.Array
    lean: jax.Array  # The recent answers' mean, from -1 for misses to 1.
    misses: jax.Array  # In a row.
    boldness: jax.Array  # Below 1 after the walk has lost the boundary.


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def start_at(change: jax.Array, threat: Threat) -> Walk:
    """A walk from a change that fooled the model."""
    zero = jnp.float32(0)
    radius = threat.norm.measure(change.ravel())
    return Walk(direction_of(change, threat), radius, zero, zero, zero, zero + 1)


def propose(walk: Walk, probe: jax.Array, left: Any, clean: jax.Array, threat: Threat) -> jax.Array:
    """The next change to try. `left` is the share of the budget that remains."""
    width = walk.boldness * jnp.minimum(_WIDTH * _rate(walk, left), _WIDEST)
    radius = walk.radius if threat.radius is None else jnp.maximum(walk.radius, threat.radius)
    return change_along(walk.direction + width * rms(walk.direction) * probe, radius, clean, threat)


def advance(
    walk: Walk, probe: jax.Array, fooled: Any, left: Any, best: jax.Array, threat: Threat
) -> Walk:
    """Takes in an answer. A walk that has gone astray returns to the `best` change so far."""
    sign, rate, size = jnp.where(fooled, 1.0, -1.0), _rate(walk, left), rms(walk.direction)
    # A run of equal answers says that the radius is wrong, and little about the probes.
    direction = walk.direction + walk.boldness * rate * size * (sign - walk.lean) * probe
    direction *= (size + 0.03 * (_HARDNESS - size)) / rms(direction)
    lean = 0.85 * walk.lean + 0.15 * sign
    stride = jnp.minimum(_TRACKING * rate**2 * jnp.exp(_HURRY * lean**2), _LONGEST_STRIDE)
    onward = Walk(
        direction,
        walk.radius * jnp.exp(-sign * stride),
        walk.steps + 1,
        lean,
        jnp.where(fooled, 0, walk.misses + 1),
        jnp.minimum(1.005 * walk.boldness, 1),
    )
    back = start_at(best, threat)._replace(steps=onward.steps, boldness=0.6 * walk.boldness)
    is_lost = (onward.misses >= _PATIENCE) & (onward.radius > _ASTRAY * back.radius)
    return choose(is_lost, back, onward)


def _rate(walk: Walk, left: Any) -> jax.Array:
    """The turn of one step. One over the root of their number would average all probes alike."""
    return _RATE * (walk.steps + _DELAY) ** -0.5 * (_LAST_RATE + (1 - _LAST_RATE) * left)
