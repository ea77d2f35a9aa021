"""The valid rows of an encoded table. A row's last value says which row it is, and never moves."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.inputs.domain import Array, Domain

MISSING = np.float32(2.0**-40)  # Stands for an empty cell, which no query may fill.
_ROUNDING = 2e-7


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TableDomain(Domain):
    """All values lie in [0, 1].

    Attributes:
      steps: for each value, how many whole steps span its range, or 0 if it is continuous.
      groups: for each value, the number of its categorical column, or -1.
    """

    steps: Array
    groups: Array

    def limits(self, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_free = self._is_free(clean.ravel()).reshape(clean.shape)
        return jnp.where(is_free, 0.0, clean), jnp.where(is_free, 1.0, clean)

    def restrict(self, points: Array, clean: Array) -> Array:
        """Rounds whole numbers, and switches each categorical column to one category at most."""
        own, is_free = clean.ravel(), self._is_free(clean.ravel())

        def restrict_row(row: jax.Array) -> jax.Array:
            row = jnp.where(is_free & (row != MISSING), row.clip(0, 1), own)
            rounded = jnp.round(row * self.steps) / jnp.maximum(self.steps, 1)
            rounded = jnp.where(self.steps > 0, rounded, row)
            pull, index = jnp.where(is_free, row, -1), jnp.arange(len(row))
            is_strongest = pull == jax.ops.segment_max(pull, self.groups, len(row))[self.groups]
            first = jax.ops.segment_min(
                jnp.where(is_strongest, index, len(row)), self.groups, len(row)
            )
            may_move = is_free & ((self.groups < 0) | (index == first[self.groups]))
            return jnp.where(may_move & (jnp.abs(rounded - own) > _ROUNDING), rounded, own)

        return jax.vmap(restrict_row)(jnp.reshape(points, (len(points), -1))).reshape(points.shape)

    def distances(self, images: np.ndarray, image: np.ndarray) -> np.ndarray:
        counts = np.asarray(self._is_free(image)) & (images != MISSING)
        return np.sum(counts * (images - image) ** 2, axis=1)

    def _is_free(self, row: Array) -> Array:
        is_own_category = (self.groups >= 0) & (row > MISSING)
        return (row != MISSING) & ~is_own_category & (np.arange(len(row)) < len(row) - 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RuledDomain(TableDomain):
    """The same under the user's rules.

    A value's range is as long as its cost, so any search weighs the costs by plain distances.

    Attributes:
      costs: for each value, the cost of crossing its range.
      strides: for each value, the length of one step from the row's own, or 0 for any change.
        They take the place of `steps`.
      directions: for each value, 1 if its column may only rise, -1 if only fall, and else 0.
    """

    costs: Array
    strides: Array
    directions: Array

    @property
    def scale(self) -> float:
        return float(self.costs.max())

    def limits(self, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, is_free = clean.ravel(), self._is_free(clean.ravel())
        is_number = self.groups < 0
        low = jnp.where(is_free & ~(is_number & (self.directions > 0)), 0, own)
        top = self.costs / self.costs.max()
        high = jnp.where(is_free & ~(is_number & (self.directions < 0)), top, own)
        return low.reshape(clean.shape), high.reshape(clean.shape)

    def restrict(self, points: Array, clean: Array) -> Array:
        return self._on_grid(points, clean, jnp.round)

    def restrict_to_ball(self, points: Array, clean: Array, threat: Threat) -> Array:
        return self.restrict(points, clean)

    def _on_grid(self, points: Array, clean: Array, to_whole: Callable[[Array], Array]) -> Array:
        own, (low, high) = clean.ravel(), self.limits(clean.ravel())
        change = super().restrict(points, clean).reshape(len(points), -1) - own[None]
        room = jnp.where(change > 0, (high - own)[None], (own - low)[None])
        stride = jnp.where(self.strides > 0, self.strides, 1)[None]
        count = jnp.minimum(to_whole(abs(change) / stride), jnp.floor((room + _ROUNDING) / stride))
        size = jnp.where(self.strides[None] > 0, count * stride, abs(change))
        moved = jnp.clip(own[None] + jnp.sign(change) * size, low[None], high[None])
        return moved.reshape(points.shape)

    def _is_free(self, row: Array) -> Array:
        """An ordered column's categories are in order, and those on the wrong side are barred."""
        index, is_category = np.arange(len(row)), self.groups >= 0
        own = jnp.where(is_category & (row > MISSING), index, -1)
        own = jax.ops.segment_max(own, self.groups, len(row))[self.groups]
        is_barred = is_category & (self.directions != 0)
        is_barred &= (own < 0) | (self.directions * (index - own) < 0)
        return super()._is_free(row) & ~is_barred
