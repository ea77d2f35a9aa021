"""What an attack may do to an image: its norm, the box and the query grid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

TINY = 1e-20
_BISECTIONS = 18


class Threat(NamedTuple):
    """The conditions of an attack.

    The fields may be traced, so one compiled training step serves every condition.

    Attributes:
      l1: whether distortion is the L1 norm; otherwise it is L2.
      spacing: the distance between the values that a query may take, or 0 for any.
    """

    l1: bool | jax.Array
    spacing: float | jax.Array

    def distortion(self, perturbation: jax.Array) -> jax.Array:
        """Returns the norm that the attack minimises."""
        l2 = jnp.sqrt(jnp.sum(perturbation**2) + TINY)
        return jnp.where(self.l1, jnp.sum(jnp.abs(perturbation)), l2)

    def length(self, radius: jax.Array) -> jax.Array:
        """Returns the Euclidean length of a typical attack of distortion `radius`.

        An L1 attack moves about `radius` values from one side of the box to the other.
        """
        return jnp.where(self.l1, jnp.minimum(radius, jnp.sqrt(radius)), radius)

    def steepness(self, gradient: jax.Array) -> jax.Array:
        """Returns roughly the margin that one unit of distortion removes.

        The 4-norm stands in for L1's dual, the maximum, which is too noisy to estimate
        and ignores that the box caps each value.
        """
        squares = gradient**2
        total = jnp.sum(squares) + TINY
        peakedness = (jnp.sum((squares / total) ** 2) + TINY) ** 0.25
        return jnp.sqrt(total) * jnp.where(self.l1, peakedness, 1.0)

    def snap(self, images: jax.Array) -> jax.Array:
        """Returns the nearest allowed queries. Gradients pass through the rounding."""
        images = jnp.clip(images, 0.0, 1.0)
        spacing = jnp.where(self.spacing > 0, self.spacing, 1.0)
        rounded = jnp.minimum(jnp.round(images / spacing) * spacing, 1.0)
        rounded = rounded + (images - jax.lax.stop_gradient(images))
        return jnp.where(self.spacing > 0, rounded, images)

    def project(self, perturbation: jax.Array, clean: jax.Array, radius: jax.Array) -> jax.Array:
        """Projects onto the intersection of the box and the ball of this radius.

        The projection shrinks every magnitude (L1: by one amount; L2: by one factor)
        and then clips it. Bisection finds the shrinkage, and the implicit function
        theorem gives its derivative.
        """
        magnitude = jnp.abs(perturbation)
        space = room(clean, perturbation)
        rate = jnp.where(self.l1, jnp.max(magnitude), magnitude)

        def shrink(amount: jax.Array) -> jax.Array:
            return jnp.clip(magnitude - amount * rate, 0.0, space)

        def excess(amount: jax.Array) -> jax.Array:
            return self.distortion(shrink(amount)) - radius

        def halve(amount: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
            fits = jax.lax.stop_gradient(excess(amount - width)) <= 0
            return jnp.where(fits, amount - width, amount), None

        widths = 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=magnitude.dtype)
        amount, _ = jax.lax.scan(halve, jnp.ones_like(widths[0]), widths)
        gap, slope = jax.jvp(excess, (amount,), (jnp.ones_like(amount),))
        binding = (amount > widths[-1]) & (slope < -1e-6)
        slope = jax.lax.stop_gradient(jnp.where(binding, slope, -jnp.inf))
        amount -= (gap - jax.lax.stop_gradient(gap)) / slope
        return jnp.sign(perturbation) * shrink(amount)


def room(image: jax.Array, direction: jax.Array) -> jax.Array:
    """Returns how far each value can go the way of `direction` and stay in [0, 1]."""
    return jnp.where(direction > 0, 1.0 - image, image)


def unit_rms(values: jax.Array) -> jax.Array:
    """Scales to a root mean square of 1; zeros stay zeros."""
    return values * jax.lax.rsqrt(jnp.mean(values**2) + TINY)


def cell_size(shape: tuple[int, ...]) -> int:
    """Returns the side, in pixels, of the finest detail probed in a C x H x W image.

    A few thousand queries cannot resolve more than about 56 x 56 cells.
    """
    return max(1, round(min(shape[-2:]) / 56))


def blur(maps: jax.Array, spread: int = 1) -> jax.Array:
    """Averages the last two axes over 3 x 3 taps that lie `spread` cells apart."""
    reach = spread * cell_size(maps.shape)
    height, width = maps.shape[-2:]
    margins = [(0, 0)] * (maps.ndim - 2) + [(reach, reach)] * 2
    padded = jnp.pad(maps, margins)
    taps = (0, reach, 2 * reach)
    rows = functools.reduce(jnp.add, (padded[..., tap : tap + height, :] for tap in taps))
    return functools.reduce(jnp.add, (rows[..., tap : tap + width] for tap in taps)) / 9.0
