"""The points that await their values, and what each stood for in the optimizer underneath.

That optimizer knows its points by their exact coordinates. Mapping a told point back would not
give them, since a map rounds, and may clip.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.sharding import vary_like

# The record has room for what the optimizers underneath remember, if that takes few numbers.
_USUAL_POINTS, _USUAL_ASKS, _USUAL_NUMBERS = 128, 24, 2**18
_POINTS_A_WORKER = 7  # It always has this much, since an ask waits for the slowest of its points.
# The compiler may compute a point once for the caller and once for the record, and round each
# differently. So a told point matches the nearest that is within this many roundings.
_ROUNDINGS = 64


class Recalled(NamedTuple):
    """Each has a row for each told point. The last two mean nothing unless it `is_asked`."""

    is_asked: jax.Array
    is_late: jax.Array  # An earlier stage asked for it.
    numbers: jax.Array  # Its place among all points that were asked for.
    inner: jax.Array


class Asked(NamedTuple):
    """The first four have a slot for each ask. When all wait, the oldest is forgotten."""

    points: jax.Array
    inner: jax.Array
    is_open: jax.Array
    numbers: jax.Array  # Of the asks.
    num_asks: jax.Array
    first_of_stage: jax.Array  # The number of this stage's first ask.

    @classmethod
    def empty(cls, num_points: int, like: jax.Array, inner_size: int, workers: Any) -> "Asked":
        """For points `like` this vector."""
        usual = max(_USUAL_POINTS // num_points, _USUAL_ASKS)
        affordable = _USUAL_NUMBERS // (num_points * like.size)
        slots = max(min(usual, affordable), 2 + _POINTS_A_WORKER * (workers or 0) // num_points)
        return cls(
            points=jnp.zeros((slots, num_points, like.size), like.dtype),
            inner=jnp.zeros((slots, num_points, inner_size), like.dtype),
            is_open=jnp.zeros((slots, num_points), bool),
            numbers=jnp.zeros(slots, jnp.int32),
            num_asks=jnp.int32(0),
            first_of_stage=jnp.int32(0),
        )

    @jax.jit
    def add(self, rows: jax.Array, inner: jax.Array) -> "Asked":
        """Notes an ask."""
        slot = jnp.where(self.is_open.any(axis=1), self.numbers, -1).argmin()
        return self._replace(
            points=self.points.at[slot].set(rows),
            inner=self.inner.at[slot].set(inner),
            is_open=self.is_open.at[slot].set(True),
            numbers=self.numbers.at[slot].set(self.num_asks),
            num_asks=self.num_asks + 1,
        )

    @jax.jit
    def close_last(self) -> tuple[jax.Array, "Asked"]:
        """For a `tell` without points: the numbers of those that it answers, and the new record."""
        is_last = self.is_open & (self.numbers == self.num_asks - 1)[:, None]
        count = self.num_asks + ~is_last.any()  # If none waits, the state from `ask` was dropped.
        after = self._replace(is_open=self.is_open & ~is_last, num_asks=count)
        return self.points_of(count - 1), after

    @jax.jit
    def recall(self, rows: jax.Array, sizes: Any = 1.0) -> tuple[Recalled, "Asked"]:
        """Matches each row with one point that waits. Of equal ones, the latest ask's go first.

        `sizes` are those of the terms that were added up to each coordinate.
        """
        size, precision = self.is_open.shape[1], jnp.finfo(self.points.dtype)

        def claim(is_open: jax.Array, row: jax.Array) -> tuple[jax.Array, Any]:
            scales = jnp.maximum(jnp.abs(row) + sizes, precision.tiny)[None, None]
            gaps = jnp.max(jnp.abs(self.points - row[None, None]) / scales, axis=2)
            gaps = jnp.where(is_open & (gaps <= _ROUNDINGS * precision.eps), gaps, jnp.inf)
            is_found = gaps.min() < jnp.inf
            ranks = jnp.where(gaps > gaps.min(), -1, self.numbers[:, None])
            place = jnp.divmod(ranks.argmax(), size)
            return is_open.at[place].set(is_open[place] & ~is_found), (is_found, place)

        is_open, (is_asked, (slot, row)) = jax.lax.scan(claim, vary_like(self.is_open, rows), rows)
        is_late = is_asked & (self.numbers[slot] < self.first_of_stage)
        found = Recalled(is_asked, is_late, self.numbers[slot] * size + row, self.inner[slot, row])
        return found, self._replace(is_open=is_open)

    def last(self) -> tuple[jax.Array, jax.Array]:
        """The `points` and the `inner` of the last ask, or zeros if it has been told."""
        is_last = (self.is_open & (self.numbers == self.num_asks - 1)[:, None])[..., None]
        return jnp.sum(self.points, 0, where=is_last), jnp.sum(self.inner, 0, where=is_last)

    def points_of(self, number: jax.Array) -> jax.Array:
        """The numbers of that ask's points."""
        size = self.is_open.shape[1]
        return number * size + jnp.arange(size, dtype=jnp.int32)

    def begin_stage(self, is_due: Any) -> "Asked":
        """If it `is_due`, all that waits becomes late."""
        return self._replace(first_of_stage=jnp.where(is_due, self.num_asks, self.first_of_stage))
