"""Getting evaluations: from memory, from the journal, or by paying for them."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.minimization.constraints import as_vector
from zo_l2l_jax.minimization.host.backlog import Backlog
from zo_l2l_jax.minimization.host.memory import Memory, key_of
from zo_l2l_jax.minimization.host.remote import Call, TimedOut
from zo_l2l_jax.minimization.host.workers import Workers, has_raised
from zo_l2l_jax.minimization.objective import Evaluation, Objective, read_answer
from zo_l2l_jax.minimization.reading import Answer
from zo_l2l_jax.minimization.records.journal import SEARCH, Entry
from zo_l2l_jax.minimization.records.ledger import Ledger

_NO_FAULT_OF_THE_POINT = InputError, BrokenExecutor, CancelledError
_LONGEST_MESSAGE = 2000


@dataclasses.dataclass
class Evaluator:
    """Whatever happens, each evaluation that has begun is entered in the ledger, once.

    Attributes:
      objective: what is evaluated.
      ledger: counts the evaluations.
      workers: make the calls.
      memory: answers repeats for free.
      timeout: the seconds after which an evaluation has failed, or None.
      tolerates_errors: whether an exception is a failed point too.
      deadline: the reading of `time.monotonic` from which no evaluation begins.
      backlog: what the journal already holds.
      save: gets the entries of each call as it ends.
      under_way: the points of each call that is not yet in the ledger.
      errors: the exceptions that counted as failed points, until one point has succeeded.
    """

    objective: Objective
    ledger: Ledger
    workers: Workers
    memory: Memory
    timeout: float | None
    tolerates_errors: bool
    deadline: float
    backlog: Backlog = dataclasses.field(default_factory=Backlog)
    save: Callable[[list[Entry]], None] = lambda _: None
    under_way: dict[Future[Any], np.ndarray] = dataclasses.field(default_factory=dict)
    errors: list[Exception] = dataclasses.field(default_factory=list)
    _reading: Any = dataclasses.field(default_factory=threading.Lock)  # It learns the shapes.

    def has_time(self) -> bool:
        return time.monotonic() < self.deadline

    def evaluate(
        self, points: np.ndarray, stage: str, until: float = -math.inf
    ) -> list[Evaluation]:
        """One for each row. Those that the deadline or a value of `until` cuts off are failures."""
        sources: list[Any] = [self.memory.recall(x) for x in points]
        wanted = [row for row, source in enumerate(sources) if source is None]
        if self.memory.is_discrete:
            wanted = sorted({key_of(points[row]): row for row in reversed(wanted)}.values())
        calls, together = {}, []
        try:
            for row in wanted:
                if logged := self.backlog.take(stage, points[row]):
                    future = self._replay(logged)
                elif self.objective.batched:
                    together.append(row)
                    continue
                elif stage == SEARCH and not self.has_time():
                    break
                else:
                    future = self.start(points[row : row + 1], stage)
                calls[future] = [row]
                is_in_turn = not self.workers.is_parallel and not self.objective.batched
                if is_in_turn and (has_raised(future) or self._reaches(future.result()[0], until)):
                    break
            if together:
                calls[self.start(points[together], stage)] = together
            self.workers.wait_for_all(calls, lambda: stage != SEARCH or self.has_time())
        except Exception:
            self.workers.wait_for_all(calls, lambda: False)
            raise
        finally:
            self.settle(calls)
        for future, rows in calls.items():
            for row, evaluation in zip(
                rows, [] if future.cancelled() else future.result(), strict=False
            ):
                sources[row] = evaluation
        pairs = zip(sources, points, strict=True)
        return [each or self.memory.recall(x) or Evaluation(x) for each, x in pairs]

    def start(self, points: np.ndarray, stage: str) -> Future[list[Evaluation]]:
        """Begins one call, for one row unless the function takes batches."""
        objective, form = self.objective, self.objective.form
        functions = objective.constraints.functions
        # Each function gets a copy, since it may change or keep its argument.
        own = [[form.present(form.tree(x)) for _ in functions] for x in points]
        x = form.present(form.tree(points if objective.batched else points[0]))
        number = self.ledger.nfev + sum(map(len, self.under_way.values()))
        arguments = (objective.fun, functions, own, *objective.arguments(x, number))
        receive = functools.partial(self._receive, points, stage)
        future = self.workers.start(Call(_simulate, arguments, self.timeout), receive)
        self.under_way[future] = points
        return future

    def settle(self, futures: Collection[Future[Any]]) -> None:
        """Enters these calls in the ledger as one batch, whether they have ended or not."""
        if not all(future.done() for future in futures):
            self.workers.withdraw(futures)
        ended: list[Evaluation] = []
        unfinished: list[np.ndarray] = []
        for future in list(futures):
            points = self.under_way.pop(future)
            if future.cancelled():
                continue
            if future.done() and not has_raised(future):
                ended += future.result()
            else:
                unfinished += list(points)
        self.ledger.record(ended, unfinished)
        self.memory.add(ended)

    def catch_up(self, logged: list[Evaluation]) -> None:
        """Counts evaluations from the backlog, and lets them answer for their points."""
        if evaluations := list(map(self.objective.assess, logged)):
            self.ledger.record(evaluations)
            self.memory.add(evaluations)
            self.memory.offer(evaluations)

    def _replay(self, logged: Evaluation) -> Future[list[Evaluation]]:
        future: Future[list[Evaluation]] = Future()
        future.set_result([self.objective.assess(logged)])
        self.under_way[future] = logged.x[None]
        return future

    def _reaches(self, evaluation: Evaluation, target: float) -> bool:
        return evaluation.value <= target and evaluation.violation <= self.ledger.tol

    def _receive(
        self, points: np.ndarray, stage: str, outcome: Callable[[], Any]
    ) -> list[Evaluation]:
        try:
            (returned, own), seconds = outcome()
        except Exception as error:
            is_tolerated = self.tolerates_errors or isinstance(error, TimedOut)
            if not is_tolerated or isinstance(error, _NO_FAULT_OF_THE_POINT):
                raise
            if self.ledger.tally.fun == math.inf:
                self.errors += [error] * len(points)
            message = f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]
            evaluations, seconds = [Evaluation(x, None, message) for x in points], None
        else:
            with self._reading:
                evaluations = self._read(points, returned, own)
        self.save([Entry(each, stage, self.backlog.leg, seconds) for each in evaluations])
        return evaluations

    def _read(self, points: np.ndarray, returned: Any, own: list[list[Any]]) -> list[Evaluation]:
        batch = (len(points),) if self.objective.batched else ()
        parts = read_answer(returned, self.objective.reader, batch)[:3]
        rows = zip(*parts, strict=True) if batch else [parts]
        return [
            self.objective.assess(Evaluation(x, Answer(*row, tuple(map(as_vector, values)))))
            for x, row, values in zip(points, rows, own, strict=True)
        ]


def _simulate(fun: Any, functions: list[Any], own: list[list[Any]], *arguments: Any) -> Any:
    """The constraints' functions run on the same worker, so that they can share its work."""
    returned = fun(*arguments)
    return returned, [[g(x) for g, x in zip(functions, row, strict=True)] for row in own]
