"""The valid rows of an encoded table. A row's last value says which row it is, and never moves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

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
        is_own_category = (self.groups >= 0) & (row == 1)
        return (row != MISSING) & ~is_own_category & (np.arange(len(row)) < len(row) - 1)
