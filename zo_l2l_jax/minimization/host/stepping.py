"""A run in steps: all points of a batch are evaluated before the next is asked for."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.outcome import MAX_CONSTRAINED_VARIABLES
from zo_l2l_jax.minimization.host.memory import key_of
from zo_l2l_jax.minimization.host.run import FREE_STEPS, BeginAgain, HostRun
from zo_l2l_jax.minimization.objective import Evaluation
from zo_l2l_jax.minimization.records.journal import SEARCH

# A journal whose steps would take longer to replay is told in one go. The first few show the pace.
_REPLAY_SECONDS, _TRIAL_SECONDS = 30, 5
_LONGEST_STEP = 0.5  # Seconds. A longer one has compiled, which says nothing of the pace.


class _Pace(NamedTuple):
    first: int = 0  # The evaluations that there were to replay.
    latest: float = 0  # When the last step began.
    seconds: float = 0


class SteppedRun(HostRun):
    """The same answers give the same run, so a journal is resumed by replaying it."""

    _pace = _Pace()

    def answer(self, asked: PyTree, allowance: Callable[[], int]) -> Any:
        evaluator, size = self.evaluator, self.plan.num_points
        points = self.to_user(asked)
        is_stuck = self.memory.is_discrete and self.free_steps >= FREE_STEPS
        if is_stuck := is_stuck and all(x in self.memory for x in points):
            points = self._unvisited_points(size)
            asked = self.from_user(points)
        self.count_passed()
        is_new = np.array([not self.memory.can_recall(x) for x in points])
        affordable = points[: np.searchsorted(is_new.cumsum(), allowance(), side="right")]
        if self._is_slow_to_replay() or self._has_resized():
            raise self.begin_again_knowing_all()
        backlog = evaluator.backlog
        if backlog.count(SEARCH) and backlog.has_strayed(
            list(affordable[is_new[: len(affordable)]])
        ):
            raise self.begin_again_knowing_all(skips_journal=False)

        before = self.ledger.nfev
        evaluations = evaluator.evaluate(affordable, SEARCH, until=self.ledger.target)
        self.is_whole = len(affordable) == size and evaluator.has_time()
        self.free_steps = self.free_steps + 1 if self.ledger.nfev == before else 0
        if not self.planner.fits(self.plan):
            raise self._begin_again_in_shape()
        if not self._may_begin_again():
            self.memory.settle()
        evaluations += map(Evaluation, points[len(evaluations) :])
        if self.memory.is_discrete:  # One program then serves its own points and ours.
            return self.told(asked, evaluations, asks=not is_stuck)
        return self.narrower.step(self.feedback(evaluations))

    def _unvisited_points(self, count: int) -> np.ndarray:
        """If fewer are left, some are repeated."""
        found: dict[bytes, np.ndarray] = {}
        while (
            len(found) < count and (x := self.unvisited(lambda x: key_of(x) in found)) is not None
        ):
            found[key_of(x)] = x
        if not found:
            raise self.run_out()
        return np.resize(list(found.values()), (count, self.domain.form.dimension))

    def _begin_again_in_shape(self) -> BeginAgain:
        """The same optimizer asks for the same points again, and those have been paid for."""
        if self.planner.plan().job.given is not self.plan.job.given:
            self.known = list(self.memory.evaluations)
        self.memory.offer(self.memory.evaluations, times=1)
        return BeginAgain()

    def _may_begin_again(self) -> bool:
        if self._follows_workers() or self.evaluator.backlog.count(SEARCH):
            return True
        may_be_constrained = self.domain.form.dimension <= MAX_CONSTRAINED_VARIABLES
        may_change_shape = may_be_constrained or self.plan.job.given.needs.takes_residuals
        return may_change_shape and self.ledger.tally.fun == math.inf

    def _is_slow_to_replay(self) -> bool:
        left = self.evaluator.backlog.count(SEARCH)
        if not (left and self.plan.job.given.needs.takes_points):
            return False
        now, (first, latest, seconds) = time.monotonic(), self._pace
        seconds += min(now - (latest or now), _LONGEST_STEP)
        self._pace = _Pace(first := first or left, now, seconds)
        return seconds > _TRIAL_SECONDS and seconds * left > _REPLAY_SECONDS * (first - left)

    def _follows_workers(self) -> bool:
        """Whether a step has a point for each worker of a cluster, which may grow or shrink."""
        is_free = self.workers is None and self.plan.num_points == self.planner.given.workers
        takes_points = self.plan.job.given.needs.takes_points
        return self.evaluator.workers.is_elastic and is_free and takes_points

    def _has_resized(self) -> bool:
        if not self._follows_workers() or self.evaluator.backlog.count(SEARCH):
            return False
        size = self.evaluator.workers.size()
        return size != self.plan.num_points and self.planner.plan(size).num_points == size
