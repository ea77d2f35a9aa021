"""What the quadratic optimizer carries from step to step."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.migration import Saved, with_defaults
from zo_l2l_jax.optimizers.minimize.quadratic.rules import FOR_A_VALUE, FOR_RESIDUALS, Rules

# What the first point of a step is for. The last three are the stages of `noise.py`.
EXPLORE, DESCEND, CHECK_NOISE, SUSPECT_NOISE, REPEAT = range(5)
NUM_FIT_FEATURES = 9
_ENDS = 4  # Few budgets allow for more descents that matter.
_ARCHIVE_ROWS = 96  # A survey's step inverts a matrix of this size.


class Memory(NamedTuple):
    """Evaluated points. An empty row has an infinite age, and a failed point an infinite value."""

    points: jax.Array
    values: jax.Array
    ages: jax.Array
    residuals: Any = None
    constraints: Any = None


class Region(NamedTuple):
    """The ellipsoid `centre + radius * metric @ s` with `|s| <= 1`."""

    centre: jax.Array
    value: jax.Array  # At the centre. Under noise, the model's estimate of it.
    radius: jax.Array
    metric: jax.Array  # Of determinant 1.
    residuals: Any = None  # At the centre, like `value`.
    constraints: Any = None


class Trial(NamedTuple):
    """What the model expects of the first point that waits for its value."""

    purpose: jax.Array
    gain: jax.Array
    length: jax.Array  # In radii.
    is_sure: jax.Array  # Whether the points in memory fix the model throughout the region.
    signal: jax.Array  # How much the model varies across the region, against the noise.
    features: Any  # Of the fit, for the network.


class Record(NamedTuple):
    """How the model has fared in this descent."""

    spent: jax.Array  # Evaluations.
    failures: jax.Array  # Steps in a row that gained too little.
    success_rate: jax.Array  # Of the last few steps.
    failure_rate: jax.Array  # Of the last few dozen.
    error: jax.Array  # Of the last prediction.
    milestones: jax.Array  # The centre's values at the ends of the last two periods.
    last_look: jax.Array  # Its value when the descent was last checked for a trap.
    next_check: jax.Array  # The count from which noise may be looked for again.


class Population(NamedTuple):
    """A generation of the evolution strategy, which stands in where the model fails."""

    is_active: Any
    mean: jax.Array
    spread: jax.Array  # Per variable; the region's metric gives the shape.
    draws: jax.Array
    values: jax.Array
    filled: jax.Array
    path: jax.Array


class Finds(NamedTuple):
    """Where the descents so far have ended."""

    point: jax.Array  # The lowest end.
    value: jax.Array
    hits: jax.Array  # Descents that ended there.
    descents: jax.Array
    first_value: jax.Array


class Scales(NamedTuple):
    """What is known of each variable's scale."""

    units: jax.Array  # Of the search's coordinates, in step sizes.
    retries: jax.Array  # Of this descent's first probe along the variable.
    # The next distance to poll down and up it. Afterwards 0, or minus that at which it was lower.
    polls: jax.Array
    polled_value: jax.Array  # That of the last point around which a poll found nothing lower.

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 worked in step sizes throughout."""
        return with_blanks(saved, self, start(self.units.shape[-1], 1, self.units.dtype).scales)


class Ravine(NamedTuple):
    """The centres at the ends of the last three periods, and their values."""

    points: jax.Array
    values: jax.Array
    stride: jax.Array  # The next jump, as a multiple of the distance between the last two.

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 kept no path."""
        return with_blanks(saved, self, start(self.points.shape[-1], 1, self.points.dtype).ravine)


class Archive(NamedTuple):
    """Well-spread points of all descents. An empty row has a negative violation."""

    points: jax.Array
    values: jax.Array
    violations: jax.Array
    ends: jax.Array  # Of the last few descents, or infinite.
    survey_length: jax.Array  # How many of this descent's first points survey the space.
    tabu: jax.Array  # How far they keep from those ends, in steps along each variable.

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 kept only the end of the best descent."""
        return with_blanks(saved, self, empty_archive(self.points.shape[-1], self.points.dtype))


def empty_archive(dimension: int, dtype: Any) -> Archive:
    zeros: Any = np.zeros(_ARCHIVE_ROWS, dtype)
    points: Any = np.zeros((len(zeros), dimension), dtype)
    return Archive(points, zeros, zeros - 1, points[:_ENDS] + np.inf, zeros[0], zeros[0])


class Plan(NamedTuple):
    """How the budget is being spent."""

    spent: jax.Array  # By all descents.
    recent: jax.Array  # This descent's values at the ends of the last two periods.
    radius: jax.Array  # That of the best descent if it has been paused, and otherwise 0.
    metric: jax.Array
    is_widened: Any  # The units ignore the sizes of the start.
    sides: jax.Array  # The sign of each variable's first probe, so that seeds may part ways.

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 finished every descent."""
        return with_blanks(saved, self, first_plan(self.metric.shape[-1], self.metric.dtype))


def first_plan(dimension: int, dtype: Any) -> Plan:
    zero: Any = np.zeros((), dtype)
    metric: Any = np.eye(dimension, dtype=dtype)
    recent: Any = np.full(2, np.inf, dtype)
    return Plan(zero, recent, zero, metric, zero > 0, np.ones_like(metric[0]))


class Merit(NamedTuple):
    """How constraints count. The merit is the value plus the penalties times the violations."""

    is_equality: jax.Array
    tol: jax.Array  # A point that misses none by more is feasible.
    penalties: jax.Array
    best_violation: jax.Array  # That of `Search.best`.
    leeway: jax.Array  # What the tolerance was worth at the end of the best descent.


def with_blanks(saved: Saved, like: Any, blank: Any) -> Saved:
    """Fills in the fields of `blank`, for each problem of a batch."""
    filled = jax.tree.map(lambda leaf, value: np.broadcast_to(value, leaf.shape), like, blank)
    return with_defaults(saved, **filled._asdict())


class Search(NamedTuple):
    """The whole search, in each variable's own unit and with the start at 0."""

    points: jax.Array  # To be evaluated next.
    best: jax.Array
    best_value: jax.Array
    is_noisy: jax.Array
    has_converged: jax.Array
    log_variances: jax.Array  # Of the model's parts; see `model.py`.
    memory: Memory
    region: Region
    trial: Trial
    record: Record
    population: Population
    finds: Finds
    scales: Scales
    ravine: Ravine
    archive: Any = None  # An `Archive`, if the search may restart.
    plan: Any = None  # A `Plan`, likewise.
    merit: Any = None  # A `Merit`, if there are constraints.

    @property
    def rules(self) -> Rules:
        return FOR_A_VALUE if self.region.residuals is None else FOR_RESIDUALS

    @property
    def is_starting(self) -> jax.Array:
        """Whether the descent still lacks a probe along some variable."""
        return self.record.spent <= len(self.best)


def start(dimension: int, num_points: int, dtype: Any, num_residuals: int | None = None) -> Search:
    """A search whose first point is 0, with the others along the axes. Its arrays are NumPy's."""

    def full(value: float, *shape: int, dtype: Any = dtype) -> Any:
        return np.full(shape, value, dtype)

    rules = FOR_A_VALUE if num_residuals is None else FOR_RESIDUALS
    most_rows = max(rules.memory[0] * dimension + 10, rules.memory[1])
    coefficients = (dimension + 1) * (dimension + 2) // 2
    rows = max(min(3 * coefficients // 2 + 3, most_rows), 2 * num_points)
    size = num_points * math.ceil((6 + 4 * math.log(dimension)) / num_points)
    zero, origin, no = full(0), full(0, dimension), full(False, dtype=bool)
    axes = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    rings = [axes / (1 + ring) for ring in range(num_points // len(axes) + 1)]
    residuals = full(0, rows, num_residuals) if num_residuals else None
    fields: Any = (
        np.concatenate([origin[None], *rings])[:num_points].astype(dtype) * rules.first_probe,
        origin,
        full(np.inf),
        no,
        no,
        full(0, len(rules.log_variances)),
        Memory(full(0, rows, dimension), full(0, rows), full(np.inf, rows), residuals),
        Region(
            origin,
            full(np.inf),
            full(1),
            full(1) * np.eye(dimension, dtype=dtype),
            None if residuals is None else residuals[0],
        ),
        Trial(full(EXPLORE), zero, zero, no, zero, full(0, NUM_FIT_FEATURES)),
        Record(zero, zero, zero, zero, zero, full(np.inf, 2), full(np.inf), zero),
        Population(no, origin, full(1), full(0, size, dimension), full(0, size), zero, origin),
        Finds(origin, full(np.inf), zero, zero, full(np.inf)),
        Scales(full(1, dimension), origin, full(0, 2, dimension), full(np.inf)),
        Ravine(full(0, 3, dimension), full(np.inf, 3), zero),
    )
    return Search(*fields)


def is_due(search: Search, period: int) -> jax.Array:
    """Whether this step ends a period of so many times d + 1 evaluations, or of ten steps."""
    count, dimension = search.points.shape
    return search.record.spent % max(period * (dimension + 1), 10 * count) < count
