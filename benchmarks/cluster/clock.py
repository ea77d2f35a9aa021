"""An executor whose calls take simulated time, so that nothing has to sleep."""

import concurrent.futures
import heapq
from collections.abc import Callable, Collection
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future
from typing import Any
from unittest import mock

import numpy as np

WORKERS, SIGMA = 8, 0.7


class SimulatedPool(concurrent.futures.Executor):
    """Its clock moves only while its user is in `concurrent.futures.wait`. Use it as a context.

    Run times are log-normal with a median of 1, and are drawn in the order of submission.
    """

    _max_workers = WORKERS

    def __init__(self, seed: int) -> None:
        self.now, self._rng = 0.0, np.random.default_rng([seed, 1])
        self._free_at = np.zeros(WORKERS)
        self._spans: list[tuple[float, float]] = []
        self._events: list[tuple[float, int, Future[Any], Callable[[], Any]]] = []
        self._patch = mock.patch.object(concurrent.futures, "wait", self._wait)

    def __enter__(self) -> "SimulatedPool":
        self._patch.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._patch.stop()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        worker, future = self._free_at.argmin(), Future[Any]()
        start = max(self._free_at[worker], self.now)
        self._free_at[worker] = end = start + self._rng.lognormal(0, SIGMA)
        self._spans.append((start, end))
        future.set_running_or_notify_cancel()
        heapq.heappush(self._events, (end, len(self._spans), future, lambda: fn(*args, **kwargs)))
        return future

    def busy_share(self, until: float) -> float:
        return float(np.diff(np.minimum(self._spans, until)).sum() / (WORKERS * until))

    def _wait(
        self, fs: Collection[Future[Any]], timeout: Any = None, return_when: str = ALL_COMPLETED
    ) -> tuple[set[Future[Any]], set[Future[Any]]]:
        enough = any if return_when == FIRST_COMPLETED else all
        while fs and not enough(future.done() for future in fs):
            self.now, _, future, call = heapq.heappop(self._events)
            future.set_result(call())
        done = {future for future in fs if future.done()}
        return done, set(fs) - done
