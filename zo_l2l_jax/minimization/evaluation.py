"""Calling a Python objective on one batch of points, and reading what it returns."""

import concurrent.futures
import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision

# The processes that have handed work to an executor. A forked worker finds its parent here.
_submitters: set[int] = set()


@dataclasses.dataclass
class Batch:
    """Calls of one function. `begun` and `values` are up to date even after an exception.

    Attributes:
      fun: the function.
      arguments: gives those of each row. A PRNG key can only be the last.
      count: how many rows there are.
      begun: how many evaluations have begun.
      values: by row, those that have ended.
    """

    fun: Callable[..., Any]
    arguments: Callable[[int], tuple[Any, ...]]
    count: int
    begun: int = 0
    values: dict[int, float] = dataclasses.field(default_factory=dict)

    def evaluate_together(self, *arguments: Any) -> None:
        """Makes one call, whose `arguments` hold all rows."""
        self.begun = self.count
        with full_precision():
            output = self.fun(*arguments)
        self.values.update(enumerate(_read_batch(output, self.count)))

    def evaluate_in_turn(self, until: float) -> None:
        with full_precision():
            for row in range(self.count):
                arguments = self.arguments(row)
                self.begun += 1
                self.values[row] = value = _read_value(self.fun(*arguments))
                if -math.inf < value <= until:
                    return

    def evaluate_through(self, executor: concurrent.futures.Executor) -> None:
        _submitters.add(os.getpid())
        futures = []
        try:
            for row in range(self.count):
                arguments = list(self.arguments(row))
                keys = [arguments.pop()] if _is_key(arguments[-1]) else []
                bits = [np.asarray(jax.random.key_data(key)) for key in keys]
                futures.append(executor.submit(_call_in_worker, self.fun, arguments, bits))
            concurrent.futures.wait(futures, return_when=concurrent.futures.FIRST_EXCEPTION)
            # After an exception, what has begun is paid for: let it finish.
            concurrent.futures.wait([future for future in futures if not future.cancel()])
        finally:
            begun = {row: future for row, future in enumerate(futures) if not future.cancel()}
            self.begun = len(begun)
            for row, future in begun.items():
                if future.done() and future.exception() is None:
                    self.values[row] = _read_value(future.result())
        for future in begun.values():
            future.result()  # Raises what the objective raised.


def _is_key(argument: Any) -> bool:
    return isinstance(argument, jax.Array) and jax.dtypes.issubdtype(
        argument.dtype, jax.dtypes.prng_key
    )


def _call_in_worker(fun: Callable[..., Any], arguments: list[Any], key_bits: list[Any]) -> Any:
    def call() -> Any:
        with full_precision():
            return fun(*arguments, *map(jax.random.wrap_key_data, key_bits))

    if not _submitters or os.getpid() in _submitters:
        return call()
    # A fork has lost JAX's threads, and would wait for them for ever. These guards raise first.
    try:
        with jax.no_tracing(True), jax.transfer_guard("disallow_explicit"):
            return call()
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "Disallowed" not in str(error):
            raise
        raise InputError(
            "fun uses JAX, which hangs in a forked process. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn'), or use a ThreadPoolExecutor."
        ) from None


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
