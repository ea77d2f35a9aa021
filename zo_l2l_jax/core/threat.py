"""What an attack may do to an image in [0, 1]: its norm, its radius and the grid of its queries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import Norm


class Threat(NamedTuple):
    """The conditions of an attack. The numbers may be traced.

    Attributes:
      norm: measures the distortion.
      spacing: the distance between the values that a query may take, or 0 for any.
      radius: the most distortion that counts as a success, or None if the least is sought.
    """

    norm: Norm
    spacing: Any = 0.0
    radius: Any = None

    def snap(self, images: jax.Array) -> jax.Array:
        """The nearest allowed queries. Gradients pass through the rounding."""
        images = jnp.clip(images, 0.0, 1.0)
        spacing = jnp.where(self.spacing > 0, self.spacing, 1.0)
        rounded = jnp.minimum(jnp.round(images / spacing) * spacing, 1.0)
        rounded = rounded + (images - jax.lax.stop_gradient(images))
        return jnp.where(self.spacing > 0, rounded, images)

    def project(self, perturbation: jax.Array, clean: jax.Array, radius: Any) -> jax.Array:
        """Projects onto the intersection of the box and the ball of this radius."""
        return self.norm.project(perturbation, radius, room(clean, perturbation))


def room(image: jax.Array, direction: jax.Array) -> jax.Array:
    """How far each value can go the way of `direction` and stay in [0, 1]."""
    return jnp.where(direction > 0, 1.0 - image, image)


def grid_spacing(levels: int | None) -> float:
    """The spacing of so many evenly spread values, or 0 for None."""
    return 1 / (levels - 1) if levels else 0.0
