"""A run that hands a worker its next point as soon as it is free."""

import collections
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.minimization.host.run import FREE_STEPS, BeginAgain, HostRun
from zo_l2l_jax.minimization.host.workers import POLL_SECONDS
from zo_l2l_jax.minimization.job import Told
from zo_l2l_jax.minimization.objective import Evaluation
from zo_l2l_jax.minimization.records.journal import SEARCH


class AsynchronousRun(HostRun):
    """Each step tells one result, and asks for more points only if a worker is waiting for one.

    The order of the results cannot be repeated, so a journal is told in one go.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not self.plan.job.given.needs.takes_points:
            raise InputError(
                "This optimizer must be told whole steps. Drop asynchronous, or drop optimizer."
            )
        if self.plan.num_points > 1:  # It has batches of its own, and keeps room for those open.
            self.plan = self.planner.plan(self.batch_size)
        self.begin_again_knowing_all()

    @property
    def batch_size(self) -> int:
        return self.workers or self.evaluator.workers.size() or 1

    @property
    def wants_float64(self) -> bool:
        """Single values have no batch whose least could be subtracted to keep their digits."""
        return True

    def prepare(self) -> None:
        super().prepare()
        self._queue: collections.deque[tuple[PyTree, np.ndarray]] = collections.deque()
        # In the optimizer's own coordinates, once for each time that it asked for the point.
        self._asked_as: dict[Future[Any], list[PyTree]] = collections.defaultdict(list)
        self._untold: list[tuple[PyTree, Evaluation]] = []
        self._has_asked = True

    def answer(self, asked: PyTree, allowance: Callable[[], int]) -> Told | None:
        evaluator, under_way = self.evaluator, self.evaluator.under_way
        if self._has_asked:
            for row, x in enumerate(self.to_user(asked)):
                self._queue.append((jax.tree.map(lambda z, row=row: z[row : row + 1], asked), x))
        while not self._untold:
            while self._has_room(allowance):
                is_stuck = self.free_steps >= FREE_STEPS + len(under_way)
                if is_stuck and (under_way or self.memory.is_discrete):
                    if not self._start_unvisited():
                        break
                elif not self._queue:
                    self._has_asked = True
                    return None
                elif told := self._hand_out(*self._queue.popleft(), allowance):
                    return told
            if not under_way:  # The time is up, or no point is left.
                raise self.run_out() if allowance() else BeginAgain()
            evaluator.workers.wait_for_one(under_way, POLL_SECONDS)
            if future := next((future for future in under_way if future.done()), None):
                evaluator.settle([future])
                [evaluation] = future.result()
                every = self._asked_as.pop(future, None) or [self.from_user(evaluation.x[None])]
                self._untold += [(z, evaluation) for z in every]
        return self._tell(*self._untold.pop(0), allowance)

    def _has_room(self, allowance: Callable[[], int]) -> bool:
        unvisited = self.domain.size - len(self.memory)
        return len(self.evaluator.under_way) < min(allowance(), unvisited, self.batch_size)

    def _future_of(self, x: np.ndarray) -> Future[Any] | None:
        under_way = self.evaluator.under_way.items()
        return next((future for future, points in under_way if np.array_equal(x, points[0])), None)

    def _is_under_way(self, x: np.ndarray) -> bool:
        return self._future_of(x) is not None

    def _hand_out(self, z: PyTree, x: np.ndarray, allowance: Callable[[], int]) -> Told | None:
        """Starts a new point, answers an old one, or lets one share an answer on its way."""
        self.free_steps += 1
        if evaluation := self.memory.recall(x):
            return self._tell(z, evaluation, allowance)
        if (future := self._future_of(x)) is None:
            future, self.free_steps = self.evaluator.start(x[None], SEARCH), 0
        self._asked_as[future].append(z)
        return None

    def _start_unvisited(self) -> bool:
        """Otherwise a worker stays idle until the next result, which may bring new ideas."""
        self.free_steps = 0
        x = self.unvisited(self._is_under_way) if self.memory.is_discrete else None
        if x is not None:
            self.evaluator.start(x[None], SEARCH)
        return x is not None

    def _tell(self, z: PyTree, evaluation: Evaluation, allowance: Callable[[], int]) -> Told:
        if not self.planner.fits(self.plan):
            raise self.begin_again_knowing_all()
        if evaluation.answer is not None:
            self.memory.settle()
        self._has_asked = not self._queue and self._has_room(allowance)
        return self.told(z, [evaluation], self._has_asked)
