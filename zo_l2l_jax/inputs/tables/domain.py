"""The valid rows of an encoded table. A row's last value says which row it is, and never moves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.inputs.domain import Array, Domain

MISSING = np.float32(2.0**-40)  # Stands for an empty cell, which no query may fill.
_ROUNDING = 2e-7
# Of a row's change to its numbers, to make room for a switch of category within a radius.
_SHARES_KEPT = np.array([1, 0.75, 0.5, 0.25, 0], np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TableDomain(Domain):
    """All values lie in [0, 1], and keep to the user's rules.

    A value's range is as long as its cost, so any search weighs the costs by plain distances.

    Attributes:
      groups: for each value, the number of its categorical column, or -1.
      costs: for each value, the cost of crossing its range.
      strides: for each value, the length of one step from the row's own, or 0 for any change.
      directions: for each value, 1 if its column may only rise, -1 if only fall, and else 0.
    """

    groups: Array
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

    @jax.jit  # A search traces it many times, and the checks call it from Python.
    def restrict(self, points: Array, clean: Array) -> Array:
        """Keeps each value within its limits, and a whole number of strides from its own."""
        own, (low, high) = clean.reshape(1, -1), self.limits(clean)
        low, high = low.reshape(own.shape), high.reshape(own.shape)
        change = jax.vmap(self._change, (0, None))(jnp.reshape(points, (len(points), -1)), own[0])
        room = self._whole(jnp.where(change > 0, high - own, own - low))
        size = jnp.minimum(self._whole(abs(change) + self.strides[None] / 2), room)
        return jnp.clip(own + jnp.sign(change) * size, low, high).reshape(points.shape)

    def restrict_to_ball(self, points: Array, clean: Array, threat: Threat) -> Array:
        """Where the nearest row lies too far out, its numbers give way, and then its categories."""
        nearest = self.restrict(points, clean)
        if threat.radius is None:
            return nearest
        own, measure = clean.reshape(1, -1), jax.vmap(threat.norm.measure)

        def fit(point: jax.Array, rounded: jax.Array) -> jax.Array:
            asked, taken = point.reshape(own.shape) - own, rounded.reshape(own.shape) - own
            inner = jnp.minimum(abs(asked), abs(taken))
            shrunk = self._whole(_SHARES_KEPT[:, None] * inner)
            switched = jnp.where(self.groups[None] < 0, shrunk, abs(taken))
            sizes = jnp.concatenate([abs(taken), switched, shrunk[:1]])
            fits = measure(sizes) <= jnp.maximum(threat.radius, measure(asked)) + _ROUNDING / 2
            first = fits.at[-1].set(True).argmax()
            fitted = (own[0] + jnp.sign(taken[0]) * sizes[first]).reshape(point.shape)
            return jnp.where(first == 0, rounded, fitted)

        return jax.vmap(fit)(points, nearest)

    def distances(self, images: np.ndarray, image: np.ndarray) -> np.ndarray:
        counts = np.asarray(self._is_free(image)) & (images != MISSING)
        return np.sum(counts * (images - image) ** 2, axis=1)

    def _change(self, row: jax.Array, own: jax.Array) -> jax.Array:
        """Only free values move, and each categorical column towards one category at most."""
        is_free, index = self._is_free(own), jnp.arange(len(row))
        row = jnp.where(is_free & (row != MISSING), row.clip(0, 1), own)
        pull = jnp.where(is_free, row, -1)
        is_strongest = pull == jax.ops.segment_max(pull, self.groups, len(row))[self.groups]
        first = jax.ops.segment_min(jnp.where(is_strongest, index, len(row)), self.groups, len(row))
        may_move = is_free & ((self.groups < 0) | (index == first[self.groups]))
        return jnp.where(may_move & (jnp.abs(row - own) > _ROUNDING), row - own, 0)

    def _whole(self, sizes: Array) -> Array:
        """Rounds a batch of distances down to whole strides."""
        strides = self.strides[None]
        count = jnp.floor((sizes + _ROUNDING / 2) / jnp.where(strides > 0, strides, 1))
        return jnp.where(strides > 0, count * strides, sizes)

    def _is_free(self, row: Array) -> Array:
        """An ordered column's categories are in order, and those on the wrong side are barred."""
        index, is_category = np.arange(len(row)), self.groups >= 0
        own = jnp.where(is_category & (row > MISSING), index, -1)
        own = jax.ops.segment_max(own, self.groups, len(row))[self.groups]
        is_barred = is_category & (self.directions != 0)
        is_barred &= (own < 0) | (self.directions * (index - own) < 0)
        is_own_category = is_category & (row > MISSING)
        return (row != MISSING) & ~is_own_category & ~is_barred & (index < len(row) - 1)
