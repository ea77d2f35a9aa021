"""A run whose objective is called from Python: what it does in steps and asynchronously alike."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.loops import Progress, host_loop
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.step import Run
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.host.evaluator import Evaluator
from zo_l2l_jax.minimization.host.precision import Narrower
from zo_l2l_jax.minimization.host.workers import has_raised
from zo_l2l_jax.minimization.job import Minimization, Told
from zo_l2l_jax.minimization.objective import Evaluation
from zo_l2l_jax.minimization.planning import Planner
from zo_l2l_jax.minimization.records.journal import UNCERTAINTY

_SHORT_RUN = 3e6  # Evaluations times variables.
_SMALL_SPACE = 200  # Points. Trying them all is the only proof, and here an affordable one.
_MOST_TOLD = 2000  # Known points. Each takes milliseconds, and a model keeps only hundreds.
FREE_STEPS = 5  # That may pass on repeats alone, before the optimizer is told a new point.


class BeginAgain(Exception):
    """The optimizer is to start afresh, and first be told `HostRun.known`."""


class HostRun:
    """Runs the host loop, whose batches a subclass answers.

    Args:
      planner: fits an optimizer to the problem.
      evaluator: evaluates points.
      domain: the points that there are.
      known: evaluations that were made elsewhere.
      workers: the user's number, if there is one.
    """

    def __init__(
        self,
        planner: Planner,
        evaluator: Evaluator,
        domain: Domain,
        known: list[Evaluation],
        workers: int | None,
    ) -> None:
        self.planner, self.evaluator, self.domain = planner, evaluator, domain
        self.ledger, self.memory = evaluator.ledger, evaluator.memory
        self.known, self.workers = known, workers
        self.plan = planner.plan()
        self.free_steps, self.is_whole = 0, True
        self._has_run_out = False
        self.narrower = Narrower(self.plan.job.given.needs)
        self.ledger.know(known)
        self.memory.add(known)
        self.memory.offer(known)

    @property
    def batch_size(self) -> int:
        """How many points `evaluate` is best given at once."""
        return self.plan.num_points

    @property
    def wants_float64(self) -> bool:
        return self.plan.job.given.needs.values == "exact"

    @property
    def is_exhausted(self) -> bool:
        return self._has_run_out or len(self.memory) >= self.domain.size

    def answer(self, asked: PyTree, allowance: Callable[[], int]) -> Any:
        """What to tell the job, which has posed a batch in the optimizer's coordinates."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Is called whenever the optimizer starts."""
        self.plan, self.free_steps = self.planner.plan(), 0
        self.narrower = Narrower(self.plan.job.given.needs)

    def advance(self, allowance: Callable[[], int]) -> Iterator[None]:
        """Yields after each batch, while the run can go on and `allowance` permits evaluations."""
        steps, callers_mode = None, jax.enable_x64.value
        if self.known:
            yield
        while allowance() and not self.is_exhausted:
            before = self.ledger.nit
            try:
                steps = steps or self._steps(allowance)
                with jax.enable_x64(callers_mode or self.wants_float64):
                    progress = next(steps, None)
                if progress is None:
                    return
                if self.is_whole:  # Or the verdict rests on points that never ran.
                    self.ledger.heed(progress.report, self.plan.space)
                    self.ledger.has_converged &= not progress.is_running
            except BeginAgain:
                steps = None
            if self.ledger.nit > before:
                yield

    def finish(self, waits: bool = True) -> None:
        """Ends the search: counts what is still under way, and what the journal still holds."""
        evaluator, futures = self.evaluator, list(self.evaluator.under_way)
        try:
            if waits:
                evaluator.workers.wait_for_all(futures, lambda: False)
        finally:
            evaluator.settle(futures)
            evaluator.catch_up(evaluator.backlog.end_leg(is_last=True))
        for future in filter(has_raised, futures if waits else ()):
            future.result()

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The outputs at rows of points, after the search."""
        return self.evaluator.objective.stacked(self.evaluator.evaluate(points, UNCERTAINTY))[0]

    def close(self) -> None:
        """Ends the run."""
        self.count_passed()

    def count_passed(self) -> None:
        """What an earlier call has spent on standard errors comes out of this one's budget."""
        self.evaluator.catch_up(self.evaluator.backlog.take_passed(UNCERTAINTY))

    def begin_again_knowing_all(self, skips_journal: bool = True) -> BeginAgain:
        """Unless it `skips_journal`, it goes on replaying the journal from the next leg."""
        self.evaluator.catch_up(self.evaluator.backlog.end_leg(is_last=skips_journal))
        self.count_passed()
        self.known = list(self.memory.evaluations)
        self.memory.offer(self.known)
        return BeginAgain()

    def to_user(self, asked: PyTree) -> np.ndarray:
        return self.domain.form.rows(self.plan.space.to_user(asked, np))

    def from_user(self, rows: np.ndarray) -> PyTree:
        return self.plan.space.from_user(self.domain.form.tree(rows))

    def feedback(self, evaluations: list[Evaluation]) -> Any:
        objective = self.evaluator.objective
        return self.plan.job.feedback(*objective.stacked(evaluations), objective.reader.loss)

    def told(self, points: PyTree, evaluations: list[Evaluation], asks: bool) -> Told:
        return Told(points, self.narrower.points(self.feedback(evaluations)), np.bool_(asks))

    def unvisited(self, is_taken: Callable[[np.ndarray], bool]) -> np.ndarray | None:
        """A point for an optimizer that only repeats itself."""
        best = self.domain.form.row(self.ledger.tally.x)
        return self.domain.unvisited(
            best, lambda x: x in self.memory or is_taken(x), seed=len(self.memory)
        )

    def run_out(self) -> BeginAgain:
        """Ends a run that can find no new point."""
        self._has_run_out = True
        return BeginAgain()

    def _steps(self, allowance: Callable[[], int]) -> Iterator[Progress]:
        self.prepare()
        job, start, callers_mode = self.plan.job, None, jax.enable_x64.value
        size = self.domain.size
        if size <= _SMALL_SPACE and size - len(self.memory) <= allowance():
            job = dataclasses.replace(job, ignores_convergence=True)
        hastily = job.options.budget * self.domain.form.dimension <= _SHORT_RUN
        if self.known and job.given.needs.takes_points:
            start = functools.partial(self._start_knowing, hastily=hastily)
        elif self.known:  # All that it can use is the best point.
            best = self.from_user(self.domain.form.row(self.ledger.tally.x))
            job = dataclasses.replace(job, origin=best)

        def answer(batches: dict[None, PyTree]) -> list[Any]:
            with jax.enable_x64(callers_mode):
                return [self.answer(jax.tree.map(np.asarray, batches[None]), allowance)]

        return host_loop([(None, job)], answer, hastily=hastily, start=start)

    def _start_knowing(self, job: Minimization, hastily: bool) -> Run:
        """Tells the worst first, since an optimizer remembers the latest points best."""
        known = sorted(self.known, key=self._rank, reverse=True)[-_MOST_TOLD:]
        told = self.told(self.from_user(np.array([each.x for each in known])), known, True)
        start, arguments = Minimization.start_knowing, (job, told.points, told.values)
        if self.wants_float64:  # Otherwise a program would round the values.
            start = compiled(start, arguments, hastily=hastily)
        return start(*arguments)

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        if evaluation.answer is None:
            return math.inf, math.inf
        return max(evaluation.violation, self.ledger.tol), evaluation.value
