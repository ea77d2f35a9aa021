"""A run whose objective is called from Python, with NumPy arrays."""

import concurrent.futures
import math
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from zo_l2l_jax.core.loops import host_loop
from zo_l2l_jax.core.optimizer import PyTree, Verdict
from zo_l2l_jax.minimization import evaluation
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.result import History, MinimizeResult, Tally
from zo_l2l_jax.minimization.space import Space

_FLOAT32_RANGE = 1e30  # With room to spare.
_SHORT_RUN = 3e6  # Evaluations times variables.


class HostRun:
    """Evaluates one batch at a time. `result` is up to date even after an exception."""

    def __init__(
        self,
        job: Minimization,
        objective: Objective,
        space: Space,
        target: float,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self._job, self._objective, self._space = job, objective, space
        self._target, self._executor = target, executor
        self._size = job.optimizer.num_points
        self._tally, self._value_unit = Tally(space.start, math.inf, 0), 1.0
        self._history, self._favourite = History(), cast(tuple[PyTree, float] | None, None)
        self.result = self._tally.as_result(self._history, 0)
        self.has_converged = False

    def advance(self, max_evals: int) -> Iterator[MinimizeResult]:
        """Yields the result after each batch, until the run cannot go on."""

        def answer(batches: dict[None, PyTree]) -> list[np.ndarray]:
            count = min(max_evals - self.result.nfev, self._size)
            with jax.enable_x64(callers_mode):
                values = self._evaluate(batches[None], count)
            return [values if wants_float64 else self._for_float32(values)]

        callers_mode, wants_float64 = jax.enable_x64.value, self._job.given.needs.values == "exact"
        work = max_evals * sum(leaf.size for leaf in jax.tree.leaves(self._space.start))
        steps = host_loop([(None, self._job)], answer, hastily=work <= _SHORT_RUN)
        while True:
            with jax.enable_x64(callers_mode or wants_float64):
                progress = next(steps, None)
            if progress is None:
                return
            self._heed(progress.report)
            yield self.result

    def _heed(self, verdict: Verdict) -> None:
        self.has_converged = bool(verdict.has_converged)
        if verdict.is_noisy and self._tally.fun > self._target:
            x = self._space.to_user(
                jax.tree.map(lambda leaf: np.asarray(leaf)[None], verdict.x), np
            )
            self._favourite = jax.tree.map(lambda leaf: leaf[0], x), float(verdict.fun)
        elif self._favourite is None:
            return
        else:
            self._favourite = None
        self.result = self._tally.as_result(self._history, self.result.nit, self._favourite)

    def _evaluate(self, asked: PyTree, count: int) -> np.ndarray:
        """The values of the first `count` points, and NaN for those that were not evaluated."""
        points = self._space.to_user(jax.tree.map(lambda leaf: np.asarray(leaf)[:count], asked), np)
        first = self.result.nfev

        def arguments(row: int) -> tuple[Any, ...]:
            # A copy, since an objective may change or keep its argument.
            x = jax.tree.map(lambda leaf: leaf[row].copy(), points)
            return self._objective.arguments(x, first + row)

        batch = evaluation.Batch(self._objective.fun, arguments, count)
        values = np.full(self._size, np.nan)
        try:
            if self._objective.batched:
                copies = jax.tree.map(np.copy, points)
                batch.evaluate_together(*self._objective.arguments(copies, first))
            elif self._executor is None:
                batch.evaluate_in_turn(until=self._target)
            else:
                batch.evaluate_through(self._executor)
        finally:
            if rows := list(batch.values):
                values[rows] = list(batch.values.values())
                evaluated = jax.tree.map(lambda leaf: leaf[rows], points)
                self._tally = self._tally.counting(evaluated, values[rows])
            self._history.extend(values[: batch.begun])
            self.result = self._tally.as_result(self._history, self.result.nit + 1, self._favourite)
        return values

    def _for_float32(self, values: np.ndarray) -> np.ndarray:
        """Prepares float64 values for float32, as far as the optimizer's rule allows."""
        wanted, finite = self._job.given.needs.values, np.isfinite(values)
        with np.errstate(over="ignore"):
            if wanted in ("differences", "ratios") and finite.any():
                values = values - values[finite].min()
            gaps = values[np.isfinite(values) & (values > 0)]
            # The optimizer remembers curvatures, so the unit changes only when it must.
            is_out_of_range = gaps.size and not 1e-20 < gaps.min() / self._value_unit < 1e20
            if wanted == "ratios" and is_out_of_range:
                self._value_unit = gaps.min()
            values = values / self._value_unit
        return np.where(finite, np.clip(values, -_FLOAT32_RANGE, _FLOAT32_RANGE), np.nan)
