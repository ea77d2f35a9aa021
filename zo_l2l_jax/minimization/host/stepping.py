"""A run in steps: all points of a batch are evaluated before the next is asked for."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.outcome import MAX_CONSTRAINED_VARIABLES
from zo_l2l_jax.minimization.host.evaluator import SEARCH, UNCERTAINTY
from zo_l2l_jax.minimization.host.memory import key_of
from zo_l2l_jax.minimization.host.run import FREE_STEPS, BeginAgain, HostRun
from zo_l2l_jax.minimization.objective import Evaluation

# A journal whose steps would take longer to replay is told in one go. The first few show the pace.
_REPLAY_SECONDS, _TRIAL_SECONDS = 30, 5


class SteppedRun(HostRun):
    """The same answers give the same run, so a journal is resumed by replaying it."""

    def prepare(self) -> None:
        super().prepare()
        self._steps_taken, self._replay_began = 0, (math.inf, 0)

    def answer(self, asked: PyTree, allowance: Callable[[], int]) -> Any:
        evaluator, size = self.evaluator, self.plan.num_points
        points = self.to_user(asked)
        is_stuck = self.memory.is_discrete and self.free_steps >= FREE_STEPS
        if is_stuck := is_stuck and all(x in self.memory for x in points):
            points = self._unvisited_points(size)
            asked = self.from_user(points)
        # What an earlier call spent on standard errors comes out of this one's budget.
        evaluator.catch_up(UNCERTAINTY, before=evaluator.backlog.first(SEARCH))
        is_new = np.array([not self.memory.can_recall(x) for x in points])
        affordable = points[: np.searchsorted(is_new.cumsum(), allowance(), side="right")]
        if self._must_catch_up(list(affordable[is_new[: len(affordable)]])) or self._has_resized():
            raise self.begin_again_knowing_all()

        before = self.ledger.nfev
        evaluations = evaluator.evaluate(affordable, SEARCH, until=self.ledger.target)
        self.is_whole = len(affordable) == size and evaluator.has_time()
        self.free_steps = self.free_steps + 1 if self.ledger.nfev == before else 0
        if not self.planner.fits(self.plan):
            raise self._begin_again_in_shape()
        self.memory.keeps = self._may_begin_again()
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
        if self.evaluator.workers.is_elastic or self.evaluator.backlog.count(SEARCH):
            return True
        may_be_constrained = self.domain.form.dimension <= MAX_CONSTRAINED_VARIABLES
        may_change_shape = may_be_constrained or self.plan.job.given.needs.takes_residuals
        return may_change_shape and self.ledger.tally.fun == math.inf

    def _must_catch_up(self, new_points: list[np.ndarray]) -> bool:
        backlog = self.evaluator.backlog
        if not (left := backlog.count(SEARCH)):
            return False
        self._steps_taken += 1
        if self._steps_taken == 2:  # The first step was compiled.
            self._replay_began = time.monotonic(), left
        seconds, done = time.monotonic() - self._replay_began[0], self._replay_began[1] - left
        is_slow = seconds > _TRIAL_SECONDS and seconds * left > _REPLAY_SECONDS * done
        can_skip = self.plan.job.given.needs.takes_points
        return (is_slow and can_skip) or backlog.has_strayed(SEARCH, new_points)

    def _has_resized(self) -> bool:
        """Whether a step should now have another number of points, since workers came or went."""
        workers, job = self.evaluator.workers, self.plan.job
        is_free = self.workers is None and not self.evaluator.backlog.count(SEARCH)
        if not (workers.is_elastic and job.given.needs.takes_points and is_free):
            return False
        if (size := workers.size()) == self.planner.given.workers:
            return False
        return self.planner.plan(size).num_points != self.plan.num_points
