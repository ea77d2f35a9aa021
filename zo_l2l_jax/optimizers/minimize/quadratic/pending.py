"""Points that have been asked for and not yet told, and how told points are matched with them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.migration import Saved
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Arrival, merit_of
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import largest, norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    DESCEND,
    EXPLORE,
    Search,
    Trial,
    with_blanks,
)

_FEWEST_ROWS = 64  # Beyond them, the oldest probes are forgotten, and count as the caller's own.
_MATCH = 1e-3  # In radii. A caller may have rounded a point, as in a text file.
_SAME = 1e-13  # Of a point's size: any nearer is a repeat.


class Pending(NamedTuple):
    """Each has a row for each point. An empty row has an infinite age."""

    points: jax.Array
    ages: jax.Array  # In tells.
    trials: Trial  # Without their features.
    bases: jax.Array  # The merit at the centre, when the point was asked for.
    radii: jax.Array  # The radius then, or 0 if that descent is over.

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 had one step under way at a time."""
        rows, dimension = self.points.shape[-2:]
        return with_blanks(saved, self, nothing(dimension, rows // 2, self.points.dtype))


def nothing(dimension: int, num_points: int, dtype: Any) -> Pending:
    zeros: Any = np.zeros(max(_FEWEST_ROWS, 2 * num_points), dtype)
    trials = Trial(zeros, zeros, zeros, zeros > 0, zeros, None)
    points: Any = np.zeros((len(zeros), dimension), dtype)
    return Pending(points, zeros + np.inf, trials, zeros, zeros)


def asked(search: Search, rows: Any, phase: jax.Array, limits: Limits) -> jax.Array:
    """The points with these numbers among all that are asked for between two tells.

    The first are the search's own. The others are probes that need no model: along the axes at the
    very start, and otherwise from a quasi-random sequence that begins at `phase`.
    """
    region, (count, dimension) = search.region, search.points.shape
    frequencies = np.sqrt(2 + 7.3 * np.arange(dimension, dtype=np.float32))
    steps = jnp.sin((phase + rows)[:, None] * frequencies) * (2 / dimension) ** 0.5
    is_first = (search.record.spent == 0) & (search.finds.first_value == jnp.inf)
    is_along = (rows[:, None] - 1) % dimension == np.arange(dimension, dtype=np.int32)
    axes = is_along * jnp.where(rows[:, None] > dimension, -1, 1)
    steps = jnp.where(is_first & (rows[:, None] <= 2 * dimension), axes, steps)
    reach = region.radius * search.rules.first_probe
    probes = limits.about(region.centre, reach * steps @ region.metric.T)
    return jnp.where(rows[:, None] < count, search.points[rows % count], probes)


def receive(
    search: Search,
    pending: Pending,
    num_asks: jax.Array,
    phase: jax.Array,
    points: jax.Array,
    is_told: jax.Array,
    limits: Limits,
) -> tuple[Search, Pending, Arrival, jax.Array]:
    """Matches a step's worth of told points with those that were asked for.

    Returns:
      The search as if it had just asked for these points, what is still pending, the arrival, and
      the order in which the search now has the points. The one that tests a prediction is first.
    """
    count, size = len(points), len(pending.ages)
    known = _with_latest(search, pending, num_asks, phase, limits)
    distances = norm(points[:, None] - known.points, 2)
    distances = jnp.where(known.ages < jnp.inf, distances, jnp.inf)
    rows = jax.vmap(lambda row: largest(row == row.min(), 1)[0])(distances)
    rounding = limits.precision * (1 + norm(points, 1) + norm(limits.zero))
    is_own = is_told & (distances.min(axis=1) < _MATCH * known.radii[rows] + rounding)
    # A point that came back as it left keeps the digits that the caller's dtype has lost.
    points = jnp.where((distances.min(axis=1) < rounding)[:, None], known.points[rows], points)

    tests = is_own & (known.trials.purpose[rows] != EXPLORE) & (known.radii[rows] > 0)
    order = largest(is_told * 4.0 + is_own + 2 * tests - rows / len(known.ages) * is_own, count)
    points, rows, is_told, is_own, tests = (
        each[order] for each in (points, rows, is_told, is_own, tests)
    )
    first = jax.tree.map(lambda leaf: leaf[rows[0]], known)
    purpose = jnp.where(tests[0], first.trials.purpose, EXPLORE)
    trial = first.trials._replace(purpose=purpose, features=search.trial.features)

    numbers = np.arange(len(known.ages), dtype=np.int32)
    is_answered = jnp.any(is_own[:, None] & (rows[:, None] == numbers), axis=0)
    is_unasked = (num_asks == 0) & (known.ages == 0)
    ages = jnp.where(is_answered | is_unasked, jnp.inf, known.ages + 1)
    kept = largest(-ages / jnp.where(known.trials.purpose == EXPLORE, 1, size), size)
    pending = jax.tree.map(lambda leaf: leaf[kept], known._replace(ages=ages))
    is_waiting = (pending.ages < jnp.inf) & (pending.radii > 0)
    arrival = Arrival(
        is_told=is_told,
        is_stale=is_own & (known.radii[rows] == 0),
        is_own=is_own[0] & (first.radii > 0),
        base=first.bases,
        lag=first.radii / search.region.radius,
        waiting=pending.points,
        is_waiting=is_waiting,
        is_step=is_waiting & (pending.trials.purpose == DESCEND),
    )
    return search._replace(points=points, trial=trial), pending, arrival, order


def carry_over(
    before: Search, search: Search, pending: Pending, phase: jax.Array, limits: Limits
) -> tuple[Search, Pending]:
    """Brings the pending points up to date after a step, and keeps it from repeating them."""
    has_begun = (search.record.spent == 0) & (before.record.spent > 0)
    pending = pending._replace(
        points=pending.points * (before.scales.units / search.scales.units),
        radii=jnp.where(has_begun, 0, pending.radii),
    )
    distances = norm(search.points[:, None] - pending.points, 2)
    is_near = distances <= _SAME * (1 + norm(search.points, 1))[:, None]
    repeats = jnp.any(is_near & (pending.ages < jnp.inf), axis=1)
    late = len(pending.ages) + 2 * len(search.best) + np.arange(len(repeats), dtype=np.int32)
    points = jnp.where(repeats[:, None], asked(search, late, phase, limits), search.points)
    return as_probes(search, points, repeats[0]), pending


def as_probes(search: Search, points: jax.Array, is_other: jax.Array) -> Search:
    """The search with these points, of which it has predicted nothing if `is_other`."""
    purpose = jnp.where(is_other, EXPLORE, search.trial.purpose)
    return search._replace(points=points, trial=search.trial._replace(purpose=purpose))


def _with_latest(
    search: Search, pending: Pending, num_asks: jax.Array, phase: jax.Array, limits: Limits
) -> Pending:
    """Adds the points asked for since the last tell, or the search's own if there were none."""
    rows = np.arange(len(pending.ages), dtype=np.int32)
    is_asked = rows < jnp.maximum(num_asks, 1) * len(search.points)
    common = search.trial._replace(features=None), merit_of(search, search.region)
    trials, bases, radii = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, rows.shape), (*common, search.region.radius)
    )
    trials = trials._replace(purpose=select(rows == 0, trials.purpose, EXPLORE))
    ages = jnp.where(is_asked, 0, jnp.inf).astype(radii.dtype)
    latest = Pending(asked(search, jnp.asarray(rows), phase, limits), ages, trials, bases, radii)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), pending, latest)
