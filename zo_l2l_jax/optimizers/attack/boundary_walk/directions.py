"""Turns a direction and a radius into a change of that size, in the way that suits each norm."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.threat import Threat, room

_RESCALINGS = 2
_L1_POWER = 2.0
_GOLDEN_RATIO = 2654435769  # Its fractional part in 32 bits, whose multiples spread evenly.


def change_along(direction: jax.Array, radius: Any, clean: jax.Array, threat: Threat) -> jax.Array:
    """A change inside the box, whose size is `radius` if the box allows.

    Under L-infinity all values of `direction` beyond 1 move by the whole radius. Under L1 its
    large values get more than their share.
    """
    limit, magnitude = room(clean, direction), jnp.abs(direction)
    if threat.norm.name == "linf":
        magnitude = _dithered(radius * jnp.minimum(magnitude, 1), threat.spacing)
        return jnp.sign(direction) * jnp.minimum(magnitude, limit)
    magnitude = jnp.where(limit > 0, magnitude ** _power(threat), 0)
    scale = radius / (threat.norm.measure(magnitude.ravel()) + TINY)
    for _ in range(_RESCALINGS):  # The other values make up for those that the box holds back.
        reached = threat.norm.measure(jnp.minimum(scale * magnitude, limit).ravel())
        scale *= radius / (reached + TINY)
    return jnp.sign(direction) * jnp.minimum(jnp.minimum(scale, 1 / TINY) * magnitude, limit)


def direction_of(change: jax.Array, threat: Threat) -> jax.Array:
    """The direction along which `change` lies, with a largest value of 1."""
    relative = jnp.abs(change) / (jnp.max(jnp.abs(change)) + TINY)
    return jnp.sign(change) * relative ** (1 / _power(threat))


def _power(threat: Threat) -> Any:
    return _L1_POWER if threat.norm.name == "l1" else 1


def _dithered(magnitude: jax.Array, spacing: Any) -> jax.Array:
    """Takes the values to the next level of a grid one by one, not all at the same radius."""
    index = jnp.arange(magnitude.size, dtype=jnp.uint32).reshape(magnitude.shape)
    offsets = 0.01 + 0.98 * (index * jnp.uint32(_GOLDEN_RATIO) / 2.0**32)
    on_grid = spacing * jnp.floor(magnitude / jnp.maximum(spacing, TINY) + offsets)
    return jnp.where(spacing > 0, on_grid, magnitude)
