"""A run whose objective is called from Python, with NumPy arrays."""

import concurrent.futures
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.result import MinimizeResult
from zo_l2l_jax.minimization.search import Search, Stepper
from zo_l2l_jax.minimization.space import Space

_FLOAT32_RANGE = 1e30  # With room to spare.


class HostRun:
    """Evaluates one batch at a time. `result` is up to date even after an exception."""

    def __init__(
        self,
        objective: Objective,
        space: Space,
        stepper: Stepper,
        search: Search,
        target: float,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.result = MinimizeResult(jax.tree.map(lambda leaf: leaf[()], space.start))
        self._objective, self._space, self._stepper = objective, space, stepper
        self._search, self._target, self._executor = search, target, executor
        self._value_unit = 1.0

    @property
    def has_diverged(self) -> bool:
        """Whether the next points are not finite."""
        return bool(self._search.has_diverged)

    def advance(self, max_evals: int) -> None:
        """Evaluates the next batch, or its first `max_evals` points."""
        count = min(max_evals, self._stepper.num_points)
        points = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], self._search.points)
        points = self._space.to_user(points, np)
        # By row. An evaluation that was begun and gave no value is None.
        values: dict[int, float | None] = {}
        try:
            if self._objective.batched:
                self._evaluate_together(points, count, values)
            elif self._executor is None:
                self._evaluate_in_turn(points, count, values)
            else:
                self._evaluate_through(self._executor, points, count, values)
        finally:
            self._record(points, values)
        if len(values) == self._stepper.num_points:
            told = self._for_optimizer(np.array([values[row] for row in range(count)]))
            self._search = self._stepper.advance(self._search, told)

    def _evaluate_together(self, points: PyTree, count: int, values: dict) -> None:
        arguments = self._arguments(jax.tree.map(np.copy, points), 0)
        values.update(dict.fromkeys(range(count)))
        values.update(enumerate(_read_batch(_call(self._objective.fun, *arguments), count)))

    def _evaluate_in_turn(self, points: PyTree, count: int, values: dict) -> None:
        with jax.default_matmul_precision("highest"):
            for row in range(count):
                arguments = self._arguments(_row(points, row), row)
                values[row] = None
                values[row] = value = _read_value(self._objective.fun(*arguments))
                if -math.inf < value <= self._target:
                    return

    def _evaluate_through(
        self, executor: concurrent.futures.Executor, points: PyTree, count: int, values: dict
    ) -> None:
        futures = []
        try:
            for row in range(count):
                arguments = self._arguments(_row(points, row), row)
                futures.append(executor.submit(_call, self._objective.fun, *arguments))
            concurrent.futures.wait(futures, return_when=concurrent.futures.FIRST_EXCEPTION)
            # After an exception, what has begun is paid for: let it finish.
            concurrent.futures.wait([future for future in futures if not future.cancel()])
        finally:
            begun = {row: future for row, future in enumerate(futures) if not future.cancel()}
            values.update(dict.fromkeys(begun))
            for row, future in begun.items():
                if future.done() and future.exception() is None:
                    values[row] = _read_value(future.result())
        for future in begun.values():
            future.result()  # Raises what the objective raised.

    def _arguments(self, x: PyTree, row: int) -> tuple[Any, ...]:
        return self._objective.arguments(x, self.result.nfev + row)

    def _record(self, points: PyTree, values: dict[int, float | None]) -> None:
        returned = {row: value for row, value in values.items() if value is not None}
        finite = {row: value for row, value in returned.items() if math.isfinite(value)}
        old = self.result
        x, fun = old.x, old.fun
        if finite and min(finite.values()) < fun:
            best = min(finite, key=finite.__getitem__)
            x, fun = _row(points, best), finite[best]
        self.result = dataclasses.replace(
            old,
            x=x,
            fun=fun,
            nfev=old.nfev + len(values),
            nit=old.nit + 1,
            num_nonfinite=old.num_nonfinite + len(returned) - len(finite),
        )

    def _for_optimizer(self, values: np.ndarray) -> np.ndarray:
        """Prepares float64 values for float32, as far as the optimizer's rule allows."""
        finite = np.isfinite(values)
        with np.errstate(over="ignore"):
            if self._stepper.ignores_offset and finite.any():
                values = values - values[finite].min()
            gaps = values[np.isfinite(values) & (values > 0)]
            # The optimizer remembers curvatures, so the unit changes only when it must.
            is_out_of_range = gaps.size and not 1e-20 < gaps.min() / self._value_unit < 1e20
            if self._stepper.is_general and is_out_of_range:
                self._value_unit = gaps.min()
            values = values / self._value_unit
        return np.where(finite, np.clip(values, -_FLOAT32_RANGE, _FLOAT32_RANGE), np.nan)


def _row(points: PyTree, row: int) -> PyTree:
    """A copy, since an objective may change or keep its argument."""
    return jax.tree.map(lambda leaf: leaf[row].copy(), points)


def _call(fun: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return fun(*arguments)


def _read_value(output: Any) -> float:
    if isinstance(output, float):
        return float(output)
    array = _read_numbers(output)
    if array.size != 1:
        raise InputError(
            f"fun returned shape {array.shape} for one point. Return one number, or pass "
            "batched=True if it takes a batch of points."
        )
    return array.item()


def _read_batch(output: Any, count: int) -> list[float]:
    array = _read_numbers(output)
    if array.size != count:
        raise InputError(
            f"fun returned shape {array.shape} for a batch of {count} points. With batched=True, "
            "return one number for each point."
        )
    return array.ravel().tolist()


def _read_numbers(output: Any) -> np.ndarray:
    try:
        # NumPy would read None as NaN and "1" as 1, and drop an imaginary part.
        if output is not None and np.asarray(output).dtype.kind not in "cSU":
            return np.asarray(output, np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"fun returned {output!r:.60}. Return a real number.")
