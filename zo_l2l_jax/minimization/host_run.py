"""A run whose objective is called from Python, with NumPy arrays."""

import concurrent.futures
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.loops import host_loop
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.minimization.evaluation import Batch
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.ledger import Ledger
from zo_l2l_jax.minimization.objective import Objective

_FLOAT32_RANGE = 1e30  # With room to spare.
_SHORT_RUN = 3e6  # Evaluations times variables.


class _ShapeLearned(Exception):
    """The first finite outputs do not have the shape for which the optimizer was prepared."""


class HostRun:
    """Evaluates one batch at a time."""

    def __init__(
        self,
        job: Minimization,
        objective: Objective,
        ledger: Ledger,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self._job, self._objective, self._ledger = job, objective, ledger
        self._executor, self._value_unit = executor, 1.0
        self.batch_size = job.optimizer.num_points
        # The outputs of each batch until one was finite, and those still to be told again.
        self._first_outputs: dict[bytes, np.ndarray] = {}
        self._replay: dict[bytes, np.ndarray] = {}

    def advance(self, allowance: Callable[[], int]) -> Iterator[None]:
        """Yields after each batch, while the run can go on and `allowance` permits evaluations."""
        callers_mode, is_exact = jax.enable_x64.value, self._job.given.needs.values == "exact"

        def answer(batches: dict[None, PyTree]) -> list[np.ndarray]:
            with jax.enable_x64(callers_mode):
                outputs = self._outputs(jax.tree.map(np.asarray, batches[None]), allowance())
            if not self._job.takes(outputs.shape[1:]):
                raise _ShapeLearned
            feedback = self._job.feedback(outputs, self._ledger.loss)
            return [feedback if is_exact else self._for_float32(feedback)]

        size = sum(leaf.size for leaf in jax.tree.leaves(self._job.origin))
        hastily = self._job.options.budget * size <= _SHORT_RUN
        steps = host_loop([(None, self._job)], answer, hastily=hastily)
        while allowed := allowance():
            before = self._ledger.nit
            try:
                with jax.enable_x64(callers_mode or is_exact):
                    progress = next(steps, None)
                if progress is None:
                    return
                if allowed >= self.batch_size:  # Or the verdict rests on points that never ran.
                    self._ledger.heed(progress.report)
            except _ShapeLearned:  # Begin again, with the answers that have been paid for.
                self._job = self._job.taking(self._objective.reader.shape)
                steps = host_loop([(None, self._job)], answer, hastily=hastily)
                self._replay = self._first_outputs
            if self._ledger.nit > before:
                yield

    def evaluate(self, points: PyTree, until: float = -math.inf) -> np.ndarray:
        """The outputs at a batch of the user's points. A value of `until` leaves the rest NaN."""
        objective, first = self._objective, self._ledger.nfev

        def arguments(row: int) -> tuple[Any, ...]:
            # A copy, since an objective may change or keep its argument.
            x = jax.tree.map(lambda leaf: leaf[row].copy(), points)
            return objective.arguments(x, first + row)

        batch = Batch(objective.fun, arguments, len(jax.tree.leaves(points)[0]), objective.reader)
        try:
            if objective.batched:
                batch.evaluate_together(*objective.arguments(jax.tree.map(np.copy, points), first))
            elif self._executor is None:
                batch.evaluate_in_turn(until)
            else:
                batch.evaluate_through(self._executor)
        finally:
            self._ledger.record(points, batch.values, batch.begun)
        rows = (batch.values.get(row, np.nan) for row in range(batch.count))
        return np.stack([np.broadcast_to(row, objective.reader.shape) for row in rows])

    def _outputs(self, asked: PyTree, allowed: int) -> np.ndarray:
        """The outputs at the optimizer's points, with NaN for those beyond the `allowed` number."""
        ledger, key = self._ledger, b""
        if (is_early := ledger.tally.fun == math.inf) or self._replay:
            key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(asked))
        if (known := self._replay.pop(key, None)) is None:
            points = ledger.space.to_user(jax.tree.map(lambda leaf: leaf[:allowed], asked), np)
            known = self.evaluate(points, until=ledger.target)
            if is_early and self._job.options.num_residuals:
                self._first_outputs[key] = known
        outputs = np.full((self.batch_size, *self._objective.reader.shape), np.nan)
        outputs[: len(known)] = known
        return outputs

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
