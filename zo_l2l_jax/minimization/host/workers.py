"""Where calls are made: in turn, through an executor, or on a Dask cluster."""

import concurrent.futures
import os
import sys
import threading
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, FIRST_EXCEPTION, Future
from typing import Any

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.minimization.host.remote import Call

# Gets a function that returns or raises what the call did, and makes the future's result of that.
Receiver = Callable[[Callable[[], Any]], Any]


class Workers:
    """Makes each call at once, in the caller's thread.

    Attributes:
      is_parallel: whether a call is still under way when `start` returns.
      is_elastic: whether `size` can change.
    """

    is_parallel = is_elastic = False

    def size(self) -> int | None:
        """How many calls can be under way at once, if there is an executor."""
        return None

    def start(self, call: Call, receive: Receiver) -> Future[Any]:
        """`receive` runs as soon as the call ends, in any thread, whatever the caller is doing."""
        future: Future[Any] = Future()
        _deliver(future, receive, call)
        return future

    def withdraw(self, futures: Collection[Future[Any]]) -> None:
        """Cancels those whose calls have not begun."""

    def wait_for_one(self, futures: Collection[Future[Any]], seconds: float) -> None:
        concurrent.futures.wait(futures, seconds, FIRST_COMPLETED)

    def wait_for_all(self, futures: Collection[Future[Any]], goes_on: Callable[[], bool]) -> None:
        """After an exception, or unless the run `goes_on`, only for those that have begun."""
        while not all(future.done() for future in futures):
            if not goes_on() or any(map(has_raised, futures)):
                self.withdraw(futures)
            left = [future for future in futures if not future.done()]
            concurrent.futures.wait(left, POLL_SECONDS, FIRST_EXCEPTION)


POLL_SECONDS = 1.0  # How soon a run that waits notices new workers, or that its time is up.


class _Pool(Workers):
    is_parallel = True

    def __init__(self, executor: Any) -> None:
        self._executor, self._lock = executor, threading.RLock()
        self._submitted: dict[Future[Any], Future[Any]] = {}

    def size(self) -> int:
        # The standard pools have no public name for their size.
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def start(self, call: Call, receive: Receiver) -> Future[Any]:
        future: Future[Any] = Future()

        def deliver(submitted: Future[Any]) -> None:
            with self._lock:
                is_wanted = self._submitted.pop(future, None) is not None
            if is_wanted:
                _deliver(future, receive, submitted.result)

        self._submitted[future] = submitted = self._executor.submit(call)
        submitted.add_done_callback(deliver)
        return future

    def withdraw(self, futures: Collection[Future[Any]]) -> None:
        with self._lock:
            for future in futures:
                if (submitted := self._submitted.pop(future, None)) is None:
                    continue
                if submitted.cancel():
                    future.cancel()
                else:
                    self._submitted[future] = submitted


class _Cluster(_Pool):
    """Dask runs a call again elsewhere if its worker dies."""

    is_elastic = True

    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        # Dask would otherwise answer a repeated point from its cache, and so hide any noise.
        super().__init__(client.get_executor(**options | {"pure": False}))
        self._client = client

    def size(self) -> int:
        """At least one call is submitted, so that it waits for the first worker."""
        return max(self._threads(), 1)

    def withdraw(self, futures: Collection[Future[Any]]) -> None:
        """Dask cancels calls that have begun too, so they are left unless nobody can make them."""
        if self._client.status == "running" and not self._threads():
            super().withdraw(futures)

    def _threads(self) -> int:
        return sum(self._client.nthreads().values())


def workers_for(executor: Any) -> Workers:
    if executor is None:
        return Workers()
    if dask := sys.modules.get("distributed"):  # A user who holds a Client has imported it.
        if isinstance(executor, dask.Client):
            return _Cluster(executor, {})
        if isinstance(executor, dask.cfexecutor.ClientExecutor):
            return _Cluster(executor._client, executor._kwargs)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor is {executor!r:.60}. Give a concurrent.futures executor, or a Dask Client."
        )
    return _Pool(executor)


def has_raised(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is not None


def _deliver(future: Future[Any], receive: Receiver, outcome: Callable[[], Any]) -> None:
    try:
        future.set_result(receive(outcome))
    except BaseException as error:  # Whoever asks for the result gets it, Ctrl-C included.
        future.set_exception(error)
