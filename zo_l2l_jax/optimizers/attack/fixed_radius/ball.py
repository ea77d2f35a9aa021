"""The changes to one image that are allowed: within the radius, inside the box, on the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY, LInfinity
from zo_l2l_jax.core.sharding import vary_like
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.attacker import Attacker

_BISECTIONS = 12
_L1_STRETCH = 10  # After so long a step, the projection keeps only the largest values.
_SLACK = 1e-3  # In steps of the grid; float32 holds a level less exactly than this.


class Ball(NamedTuple):
    """A threat around one image.

    Attributes:
      threat: with a radius.
      clean: the image, H x W x C.
      top: the greatest value of each entry: 1, or 0 for one that is held fixed.
      dither: fixed thresholds in (0, 1) for rounding, so that a faint texture survives it.
    """

    threat: Threat
    clean: jax.Array
    top: jax.Array
    dither: jax.Array

    @classmethod
    def of(cls, attacker: Attacker, clean: jax.Array, dither: jax.Array) -> "Ball":
        return cls(attacker.threat, clean, attacker.limits(clean)[1], dither)

    @property
    def is_cube(self) -> bool:
        """Whether each value has a budget of its own, so that all may be spent at once."""
        return isinstance(self.threat.norm, LInfinity)

    def room(self, direction: jax.Array) -> jax.Array:
        """How far each value can go the way of `direction`."""
        return jnp.where(direction > 0, self.top - self.clean, self.clean)

    def project(self, change: jax.Array) -> jax.Array:
        return self.threat.norm.project(change, self.threat.radius, self.room(change))

    @property
    def typical_value(self) -> jax.Array:
        """The root mean square of a change that spends the radius."""
        return self.threat.norm.length(self.threat.radius, self.clean.size) * self.clean.size**-0.5

    def step_length(self, radii: jax.Array) -> jax.Array:
        """The root mean square of a step along a gradient, before its projection."""
        length = self.typical_value * radii
        return length * _L1_STRETCH if self.threat.norm.sparsity > 0 else length

    def clip(self, change: jax.Array) -> jax.Array:
        """Keeps a change inside the box."""
        return jnp.clip(change, -self.clean, self.top - self.clean)

    def fit(self, change: jax.Array) -> jax.Array:
        """Takes a change that has moved back to the surface."""
        if self.is_cube:
            return self.project(change)
        is_sparse = self.threat.norm.sparsity > 0
        return self.to_surface(self.project(change) if is_sparse else self.clip(change))

    def to_surface(self, change: jax.Array) -> jax.Array:
        """Scales a change to the radius."""
        return change * self.threat.radius / (self.threat.norm.measure(change) + TINY)

    def query(self, change: jax.Array) -> jax.Array:
        """The allowed image for a change of about the radius, with as much of it as fits."""
        norm, spacing, radius = self.threat
        # Given a constant spacing, XLA's CPU backend picks a kernel that is nine times slower.
        spacing = jax.lax.optimization_barrier(jnp.float32(spacing))
        unit, room = jnp.where(spacing > 0, spacing, 1.0), self.room(change)

        def rounded(scale: jax.Array | float, limit: jax.Array) -> jax.Array:
            size = scale * jnp.abs(change)
            size = jnp.where(spacing > 0, jnp.floor(size / unit + self.dither) * unit, size)
            return jnp.minimum(size, limit)

        def widen(scale: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
            fits = norm.measure(rounded(scale + step, room)) <= radius * (1 - 1e-5)
            return jnp.where(fits, scale + step, scale), None

        if self.is_cube:
            reach = jnp.where(spacing > 0, jnp.floor(radius / unit + _SLACK / 100) * unit, radius)
            size = rounded(1.0, jnp.minimum(room, reach))
        else:
            steps = 0.5 ** jnp.arange(_BISECTIONS, dtype=jnp.float32)
            scale, _ = jax.lax.scan(widen, vary_like(jnp.float32(0), (self, change)), steps)
            size = rounded(scale, room)
        return jnp.clip(self.clean + jnp.sign(change) * size, 0, 1)


def draw_dither(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, jnp.float32, _SLACK, 1 - _SLACK)
