"""Calling a Python objective on one batch of points: in turn, together, or through an executor."""

import concurrent.futures
import dataclasses
import math
import multiprocessing
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized  # Every public way would start them.

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.minimization.objective import Reader, values_of


@dataclasses.dataclass
class Batch:
    """Calls of one function. `begun` and `values` are up to date even after an exception.

    Attributes:
      fun: the function.
      arguments: gives those of each row. A PRNG key can only be the last.
      count: how many rows there are.
      reader: reads what the function returns.
      begun: how many evaluations have begun.
      values: by row, the outputs of those that have ended.
    """

    fun: Callable[..., Any]
    arguments: Callable[[int], tuple[Any, ...]]
    count: int
    reader: Reader = dataclasses.field(default_factory=Reader)
    begun: int = 0
    values: dict[int, Any] = dataclasses.field(default_factory=dict)

    def evaluate_together(self, *arguments: Any) -> None:
        """Makes one call, whose `arguments` hold all rows."""
        self.begun = self.count
        with full_precision():
            returned = self.fun(*arguments)
        self.values.update(enumerate(self.reader.read(returned, (self.count,))))

    def evaluate_in_turn(self, until: float) -> None:
        with full_precision():
            for row in range(self.count):
                arguments = self.arguments(row)
                self.begun += 1
                self.values[row] = self.reader.read(self.fun(*arguments))
                if -math.inf < values_of(self.values[row], self.reader.loss) <= until:
                    return

    def evaluate_through(self, executor: concurrent.futures.Executor) -> None:
        futures, x64 = [], jax.enable_x64.value
        try:
            for row in range(self.count):
                arguments = list(self.arguments(row))
                keys = [arguments.pop()] if _is_key(arguments[-1]) else []
                bits = [np.asarray(jax.random.key_data(key)) for key in keys]
                futures.append(executor.submit(_call_in_worker, self.fun, arguments, bits, x64))
            concurrent.futures.wait(futures, return_when=concurrent.futures.FIRST_EXCEPTION)
            # After an exception, what has begun is paid for: let it finish.
            concurrent.futures.wait([future for future in futures if not future.cancel()])
        finally:
            begun = {row: future for row, future in enumerate(futures) if not future.cancel()}
            self.begun = len(begun)
            for row, future in begun.items():
                if future.done() and future.exception() is None:
                    self.values[row] = self.reader.read(future.result())
        for future in begun.values():
            future.result()  # Raises what the objective raised.


def _is_key(argument: Any) -> bool:
    return isinstance(argument, jax.Array) and jax.dtypes.issubdtype(
        argument.dtype, jax.dtypes.prng_key
    )


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = backends_are_initialized()


# A fork of a process in which JAX runs lacks JAX's threads, and would wait for them for ever.
_has_lost_threads = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
if multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork":
    _note_fork()  # This worker was forked before its parent imported us.


def _call_in_worker(fun: Callable[..., Any], arguments: list, key_bits: list, x64: bool) -> Any:
    """JAX's settings belong to a thread, so a worker has to be given the caller's."""

    def call() -> Any:
        with full_precision(), jax.enable_x64(x64 or jax.enable_x64.value):
            return fun(*arguments, *map(jax.random.wrap_key_data, key_bits))

    if not _has_lost_threads:
        return call()
    try:
        with jax.no_tracing(True), jax.transfer_guard("disallow_explicit"):  # These raise first.
            return call()
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "Disallowed" not in str(error):
            raise
        raise InputError(
            "fun uses JAX, which hangs in a forked process. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn'), or use a ThreadPoolExecutor."
        ) from None
