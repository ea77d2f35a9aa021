"""A walk along the decision boundary, on which every query is both a probe and a candidate.

A query lies at the walk's radius, in its direction plus a probe. If it fools the model, the
direction turns towards the probe and the radius shrinks; if not, the reverse. The radius thus
stays where half of the queries succeed, and each answer is worth a whole bit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.migration import Saved, renamed
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.boundary_walk.directions import change_along, direction_of
from zo_l2l_jax.optimizers.attack.images import rms

# A step turns the direction by _RATE / sqrt(steps + _DELAY), times _LAST_RATE at the budget's end.
_RATE, _DELAY, _LAST_RATE = 1.4, 10, 0.3
_WIDTH, _WIDEST = 8.0, 0.8  # Of a probe: in turns of one step, and beside the direction.
# The radius's logarithm moves by the squared turn: faster after a run of equal answers, to a limit.
_ACCELERATION, _LONGEST_STRIDE = 2.0, 0.2
_MEMORY, _NEWEST = 0.85, 0.15  # The weights in the running mean of the answers.
# The size to which the direction tends. Under L-infinity it sets how many values reach the radius.
_SIZE, _SIZE_RATE = 4.0, 0.03
# A walk is lost after so many misses in a row, at so many times the best radius.
_LOST_MISSES, _LOST_RADIUS = 12, 1.3
_BACKOFF, _RECOVERY = 0.6, 1.005  # Factors on the damping: when it is lost, and at other steps.


class Walk(NamedTuple):
    direction: jax.Array
    radius: jax.Array
    steps: jax.Array
    balance: jax.Array  # The recent answers' mean, from -1 for misses to 1.
    misses: jax.Array  # In a row.
    damping: jax.Array  # A factor on probes and turns, below 1 after the walk was lost.

    def migrate_saved(self, saved: Saved) -> Saved:
        return renamed(saved, lean="balance", boldness="damping")


def start_at(change: jax.Array, threat: Threat) -> Walk:
    """A walk from a change that fooled the model."""
    zero = jnp.float32(0)
    radius = threat.norm.measure(change.ravel())
    return Walk(direction_of(change, threat), radius, zero, zero, zero, zero + 1)


def propose(walk: Walk, probe: jax.Array, left: Any, clean: jax.Array, threat: Threat) -> jax.Array:
    """The next change to try. `left` is the share of the budget that remains."""
    width = walk.damping * jnp.minimum(_WIDTH * _rate(walk, left), _WIDEST)
    radius = walk.radius if threat.radius is None else jnp.maximum(walk.radius, threat.radius)
    return change_along(walk.direction + width * rms(walk.direction) * probe, radius, clean, threat)


def advance(
    walk: Walk, probe: jax.Array, fooled: Any, left: Any, best: jax.Array, threat: Threat
) -> Walk:
    """Takes in an answer. A walk that is lost returns to the `best` change so far."""
    sign, rate, size = jnp.where(fooled, 1.0, -1.0), _rate(walk, left), rms(walk.direction)
    # A run of equal answers says that the radius is wrong, and little about the probes.
    direction = walk.direction + walk.damping * rate * size * (sign - walk.balance) * probe
    direction *= (size + _SIZE_RATE * (_SIZE - size)) / rms(direction)
    balance = _MEMORY * walk.balance + _NEWEST * sign
    stride = jnp.minimum(rate**2 * jnp.exp(_ACCELERATION * balance**2), _LONGEST_STRIDE)
    onward = Walk(
        direction,
        walk.radius * jnp.exp(-sign * stride),
        walk.steps + 1,
        balance,
        jnp.where(fooled, 0, walk.misses + 1),
        jnp.minimum(_RECOVERY * walk.damping, 1),
    )
    back = start_at(best, threat)._replace(steps=onward.steps, damping=_BACKOFF * walk.damping)
    is_lost = (onward.misses >= _LOST_MISSES) & (onward.radius > _LOST_RADIUS * back.radius)
    return select(is_lost, back, onward)


def _rate(walk: Walk, left: Any) -> jax.Array:
    """The turn of one step. One over the root of their number would average all probes alike."""
    return _RATE * (walk.steps + _DELAY) ** -0.5 * (_LAST_RATE + (1 - _LAST_RATE) * left)
