"""The account of a run's evaluations. Every one of them passes through it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.optimizer import PyTree, Verdict
from zo_l2l_jax.core.values import keep_best, namespace
from zo_l2l_jax.minimization.objective import Evaluation, Objective
from zo_l2l_jax.minimization.records.table import Table
from zo_l2l_jax.minimization.space import Space

_MOST_COORDINATES = 2**25  # Of all points together: 256 MB.


class Tally(NamedTuple):
    """The best point so far, and the count of failures, in NumPy or JAX.

    The best point is the lowest feasible one or, while there is none, the least violating.
    """

    x: PyTree
    output: Any = np.nan
    fun: Any = np.inf
    constraints: Any = np.nan
    violation: Any = np.inf
    num_nonfinite: Any = np.int32(0)

    def counting(self, batch: "Tally", tol: Any) -> "Tally":
        """Every field of `batch` but the last has a leading axis of points."""
        xp = namespace(batch.fun)
        is_finite = xp.isfinite(batch.fun)
        excess = xp.where(is_finite, xp.maximum(batch.violation, tol), xp.inf)
        own = xp.maximum(self.violation, tol)
        least = xp.minimum(excess.min(), own)
        to_beat = xp.where(own == least, self.fun, xp.inf)
        best, _ = keep_best(
            self[:-1], to_beat, batch[:-1], xp.where(excess == least, batch.fun, xp.inf)
        )
        return Tally._make((*best, self.num_nonfinite + (~is_finite).sum(dtype="int32")))

    def lowest(self, tol: Any) -> Any:
        """The lowest feasible value."""
        return namespace(self.fun).where(self.violation <= tol, self.fun, np.inf)


class _Column:
    """An array that grows, and is copied only when it has doubled. Its views stay as they are."""

    def __init__(self, *shape: int, most: int = 2**62) -> None:
        self._room = self.rows = np.empty((0, *shape))
        self._most = most

    def extend(self, rows: Any) -> None:
        start, end = len(self.rows), len(self.rows) + len(rows)
        if end > len(self._room):
            self._room = np.empty((min(2 * end, self._most), *self.rows.shape[1:]))
            self._room[:start] = self.rows
        self._room[start:end] = rows
        self.rows = self._room[:end]
        self.rows.flags.writeable = False


class Ledger:
    """It is up to date even after an exception.

    Attributes:
      tally: holds the best point.
      favourite: under noise, the point that the optimizer prefers to the luckiest draw.
      nit: the batches that the evaluations came in.
      errors: the messages of those that raised or ran out of time, by their numbers.
      most_points: how many points can be kept. After more evaluations, none are.
    """

    def __init__(self, objective: Objective, space: Space, target: float, tol: float) -> None:
        self.target, self.tol, self._objective = target, tol, objective
        self.tally = Tally(space.start)
        self.favourite: Tally | None = None
        self.nit, self.is_noisy, self.has_converged = 0, False, False
        self.errors: dict[int, str] = {}
        self.most_points = _MOST_COORDINATES // objective.form.dimension
        self._values, self._violations, self._history = _Column(), _Column(), _Column()
        self._points: _Column | None = _Column(objective.form.dimension, most=self.most_points)
        self._is_log, self._lowest_known = space.is_log, np.inf

    @property
    def history(self) -> np.ndarray:
        """The lowest feasible value after each evaluation."""
        return self._history.rows

    @property
    def nfev(self) -> int:
        return len(self.history)

    @property
    def lowest(self) -> float:
        return float(self.tally.lowest(self.tol))

    @property
    def table(self) -> Table:
        objective, points = self._objective, None if self._points is None else self._points.rows
        violations = self._violations.rows if objective.constraints.exist else None
        columns = points, self._values.rows, violations, self.errors
        return Table(objective.form, self._is_log, self.tol, *columns)

    def know(self, evaluations: Sequence[Evaluation]) -> None:
        """Lets evaluations that were made elsewhere compete for the best point."""
        if evaluations:
            failures = self.tally.num_nonfinite
            self._count(evaluations)
            self.tally, self._lowest_known = (
                self.tally._replace(num_nonfinite=failures),
                self.lowest,
            )

    def record(self, ended: Sequence[Evaluation], unfinished: Sequence[np.ndarray] = ()) -> None:
        """Notes a batch, and the points of it that were paid for but have given nothing."""
        if ended:
            self._count(ended)
        if every := [*ended, *map(Evaluation, unfinished)]:
            self.errors |= {self.nfev + i: each.error for i, each in enumerate(ended) if each.error}
            values, violations = np.array([(each.value, each.violation) for each in every]).T
            self.extend([each.x for each in every], values, violations, 1)

    def extend(self, points: Any, values: np.ndarray, violations: np.ndarray, batches: int) -> None:
        """Adds rows to the table. Without their `points`, it keeps no points at all."""
        if points is None or self.nfev + len(values) > self.most_points:
            self._points = None
        if self._points is not None:
            self._points.extend(points)
        before, is_finite = (
            self.history[-1] if self.nfev else self._lowest_known,
            np.isfinite(values),
        )
        feasible = np.where(is_finite & (violations <= self.tol), values, np.inf)
        self._history.extend(np.minimum(np.minimum.accumulate(feasible), before))
        self._values.extend(np.where(is_finite, values, np.nan))
        self._violations.extend(np.where(is_finite, violations, np.nan))
        self.nit += batches

    def heed(self, verdict: Verdict, space: Space) -> None:
        self.has_converged, self.favourite = bool(verdict.has_converged), None
        self.is_noisy = bool(verdict.is_noisy)
        if self.is_noisy:
            x = space.to_user(jax.tree.map(lambda z: np.asarray(z)[None], verdict.x), np)
            self.favour(
                Tally(jax.tree.map(lambda leaf: leaf[0], x), fun=verdict.fun, violation=0.0)
            )

    def favour(self, point: Tally) -> None:
        """With constraints, only a point that was seen to be feasible can be the favourite."""
        self.favourite, form = point, self._objective.form
        if self._objective.constraints.exist:
            self.favourite = None
            if self._points is not None:
                is_there = (self._points.rows == form.row(point.x)).all(axis=1)
                if is_there.any() and (worst := self._violations.rows[is_there].max()) <= self.tol:
                    self.favourite = point._replace(violation=worst)

    def _count(self, evaluations: Sequence[Evaluation]) -> None:
        x = self._objective.form.tree(np.array([each.x for each in evaluations]))
        values, violations = np.array([(each.value, each.violation) for each in evaluations]).T
        fields = [(each.output, each.constraints) for each in evaluations]
        outputs, constraints = (
            np.array(np.broadcast_arrays(*f)) for f in zip(*fields, strict=True)
        )
        self.tally = self.tally.counting(
            Tally(x, outputs, values, constraints, violations), self.tol
        )
