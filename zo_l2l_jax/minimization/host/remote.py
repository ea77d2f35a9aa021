"""One call of the user's function, packed so that any thread or process can make it."""

import concurrent.futures
import ctypes
import dataclasses
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized  # Every public way would start them.

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision


class TimedOut(Exception):
    """An evaluation took longer than `timeout`."""


@dataclasses.dataclass
class Call:
    """Gives what `fun` returns, and the seconds that it took.

    Attributes:
      fun: the function.
      arguments: its arguments. A PRNG key can only be the last.
      timeout: the seconds after which to give up on it, or None.
    """

    fun: Callable[..., Any]
    arguments: Sequence[Any]
    timeout: float | None = None

    def __post_init__(self) -> None:
        # JAX's settings belong to a thread, so a worker has to be given the caller's.
        self._x64 = jax.enable_x64.value
        self._key_bits: list[Any] = []
        if _is_key(self.arguments[-1]):
            *self.arguments, key = self.arguments
            self._key_bits = [np.asarray(jax.random.key_data(key))]

    def __call__(self) -> tuple[Any, float]:
        started = time.monotonic()
        returned = self._guarded() if self.timeout is None else _within(self.timeout, self._guarded)
        return returned, time.monotonic() - started

    def _guarded(self) -> Any:
        if not _has_lost_threads:
            return self._plain()
        try:
            with jax.no_tracing(True), jax.transfer_guard("disallow_explicit"):  # They raise first.
                return self._plain()
        except RuntimeError as error:
            if "no_tracing" not in str(error) and "Disallowed" not in str(error):
                raise
            raise InputError(
                "fun uses JAX, which hangs in a forked process. Make the pool with "
                "mp_context=multiprocessing.get_context('spawn'), or use a ThreadPoolExecutor."
            ) from None

    def _plain(self) -> Any:
        with full_precision(), jax.enable_x64(self._x64 or jax.enable_x64.value):
            return self.fun(*self.arguments, *map(jax.random.wrap_key_data, self._key_bits))


def _within(seconds: float, function: Callable[[], Any]) -> Any:
    """Runs `function` in a thread of its own, so that the worker is free once the time is up."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        thread.join(seconds)
    finally:
        if is_late := not future.done():  # This ends it at its next line of Python.
            identity = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(SystemExit))
    if is_late:
        raise TimedOut(f"The evaluation took more than {seconds:g} seconds.")
    return future.result()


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
