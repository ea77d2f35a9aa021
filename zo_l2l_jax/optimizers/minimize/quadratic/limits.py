"""What the caller has fixed for a search: its bounds, grid and tolerances, and its design."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.grid import Grid


class Limits(NamedTuple):
    """Lengths and places are in the search's coordinates."""

    lower: jax.Array
    upper: jax.Array
    zero: jax.Array  # Where each variable is 0, so that its size can be told.
    usual: jax.Array  # The step for a variable of unknown size: 1, or a share of its bounds.
    one: jax.Array  # The length by which each variable grows by 1.
    tol: jax.Array  # The final radius.
    budget: jax.Array  # In evaluations.
    precision: float  # The relative rounding of the caller's points.
    grid: Grid | None = None

    def in_units(self, units: jax.Array) -> "Limits":
        lengths = ("lower", "upper", "zero", "usual", "one")
        return self._replace(**{name: getattr(self, name) / units for name in lengths})

    @property
    def is_discrete(self) -> Any:
        return False if self.grid is None else self.grid.is_discrete

    def nearest(self, points: jax.Array, shift: int = 0) -> jax.Array:
        """The nearest points within the bounds and on the grid, or `shift` whole numbers on."""
        if self.grid is not None:
            snapped = self.zero + self.one * self.grid.snap((points - self.zero) / self.one, shift)
            points = jnp.where(self.is_discrete, snapped, points)
        return jnp.clip(points, self.lower, self.upper)

    def reflected(self, points: jax.Array) -> jax.Array:
        """Like `nearest`, but so that random points do not pile up on the bounds."""
        return self.nearest(2 * jnp.clip(points, self.lower, self.upper) - points)

    def about(self, centre: jax.Array, offsets: jax.Array) -> jax.Array:
        """Probes. One that would cross a bound goes a little way in the other direction."""
        crosses = (centre + offsets < self.lower) | (centre + offsets > self.upper)
        back = jnp.where(self.is_discrete, 1, 0.3)
        return self.nearest(centre + jnp.where(crosses, -back * offsets, offsets))

    def holding(self, is_held: Any, point: jax.Array) -> "Limits":
        """With these variables fixed at their values in `point`."""
        lower, upper = (jnp.where(is_held, point, side) for side in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)


class Design(NamedTuple):
    """Which parts of the method a search needs. The others are not compiled."""

    is_bounded: bool
    may_restart: bool
    finds_scales: bool  # No step size was given.
    may_sample: bool  # The evolution strategy knows neither constraints nor a grid.
