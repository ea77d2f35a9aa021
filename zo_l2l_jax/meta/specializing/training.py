"""The course of a specialization: solve problems, learn from them, and keep what validates best."""

from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.meta.specializing import frames, tuning
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.emulation import cost_of_an_emulator, learn_emulator
from zo_l2l_jax.meta.specializing.evaluator import MILESTONE_WEIGHTS, Evaluator, cost_of_a_run
from zo_l2l_jax.meta.specializing.solving import Solver
from zo_l2l_jax.meta.training_loop import Progress, training_rounds
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

FEWEST_RUNS = 6
_MOST_PROBLEMS, _MOST_VALIDATION_PROBLEMS = 64, 24
_VALIDATION_SHARE = 1 / 12  # Of the budget, for each candidate.
_VALIDATION_SHARE_IF_SOLVED = 1 / 4  # By earlier runs, so that little else is left to pay for.
_SOLVING_SHARE = 0.85  # At most, of what three validations and an emulator leave.
_FIRST_WAVES = 2  # A frame is validated after these, so that an interruption has something to keep.
_EQUAL_ENDS = 0.01  # In regret: ends within 1% of each other's distance from the best are equal.


class Training:
    """Puts forward up to four candidates, each with another learned part.

    Args:
      evaluator: runs them.
      first: the optimizer to begin with, and to beat.
      frame: a first guess at the variables' scales.
      problems: the numbers of the training problems.
      validation: those of the validation problems.
      rng: orders the problems, and draws the emulator's samples.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        first: Candidate,
        frame: Frame,
        problems: list[int],
        validation: list[int],
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._first, self._rng = evaluator, first, rng
        self._is_fit, runs = evaluator.family.least_squares, evaluator.runs_left
        earlier = evaluator.earlier
        is_solved = len(earlier) == len(problems)
        share = _VALIDATION_SHARE_IF_SOLVED if is_solved else _VALIDATION_SHARE
        count = min(max(int(share * runs), 1), _MOST_VALIDATION_PROBLEMS)
        self._validation = validation[:count]
        order = sorted(rng.permutation(problems).tolist(), key=lambda each: each not in earlier)
        self._problems = order[: min(_MOST_PROBLEMS, runs + len(earlier))]
        spare = evaluator.left - 3 * len(self._validation) * cost_of_a_run(evaluator.max_evals)
        spare -= self._is_fit * min(cost_of_an_emulator(len(frame.start)), spare // 4)
        self._solver = Solver(evaluator, first, frame, self._problems, int(_SOLVING_SHARE * spare))
        self._progress = Progress(first, best=first)

    @property
    def best(self) -> Candidate | None:
        """None until a candidate validates better than the first. It is always up to date."""
        return None if self._progress.best is self._first else self._progress.best

    def run(self) -> None:
        evaluator, progress = self._evaluator, self._progress
        if self._is_fit:  # The first calls show how many residuals there are.
            for problem in self._validation + self._problems:
                evaluator.first_value(problem)
            evaluator.family.settle_num_residuals()
        progress.best_score = first_values = evaluator.compare([self._first], self._validation, 0)
        if not np.isfinite(first_values).any():
            raise InputError(
                "loss gave NaN or infinity wherever it was tried on the validation problems. "
                "Check it, or start where it is finite."
            )

        def validate(candidate: Candidate | None) -> dict[str, Any]:
            if candidate is None or evaluator.runs_left < len(self._validation):
                return {"score": progress.best_score}
            return {"score": evaluator.compare([candidate], self._validation, 0)}

        def is_better(values: np.ndarray, best_values: np.ndarray) -> bool:
            over_best, over_first = (self._gains(values, v) for v in (best_values, first_values))
            # A quick start must not make up for a worse end.
            ends_as_low = np.median(over_first[:, -1]) > -_EQUAL_ENDS
            gains = ((each @ MILESTONE_WEIGHTS).mean() for each in (over_best, over_first))
            return bool(min(gains) > 0 and ends_as_low)

        stages = (self._early_frame, self._with_subspace, self._with_emulator, self._tuned)
        for _ in training_rounds(
            progress,
            lambda _, index: (stages[index](), {}),
            num_rounds=len(stages),
            validate=validate,
            validate_after=range(1, len(stages) + 1),
            is_better=is_better,
        ):
            pass

    def _early_frame(self) -> Candidate | None:
        self._solver.solve(_FIRST_WAVES)
        return self._plain() if self._solver.solved else None

    def _with_subspace(self) -> Candidate | None:
        solver = self._solver
        solver.solve()
        if not solver.solved:
            return None
        spread = frames.resized(solver.fitted(solver.solutions), self._size)
        if (split := frames.split_off_subspace(spread, solver.units)) is None:
            return None
        return Candidate(self._first.network, split[0], subspace=split[1])

    def _with_emulator(self) -> Candidate | None:
        evaluator, solved = self._evaluator, self._solver.solved
        if not (evaluator.family.has_equal_residuals and solved):
            return None
        # The points of earlier runs do not keep to a subspace.
        best = None if evaluator.earlier else self.best
        host = best if best and best.subspace is not None else self._plain()
        budget = evaluator.left - len(self._validation) * cost_of_a_run(evaluator.max_evals)
        emulator = learn_emulator(evaluator, host, solved, budget, self._rng)
        return emulator and host._replace(emulator=emulator)

    def _tuned(self) -> Candidate | None:
        """A subspace and an emulator recall the training problems, so these cannot tune them."""
        if len(self._solver.solved) < 2 or (self.best and not self.best.is_plain):
            return None
        return tuning.tuned(self._evaluator, self._solver, self._plain(), len(self._validation))

    @property
    def _size(self) -> float:
        return tuning.FIRST_SIZE_OF_A_FIT if self._is_fit else tuning.FIRST_SIZE

    def _plain(self) -> Candidate:
        solver = self._solver
        frame = solver.fitted(solver.solutions)
        if not len(solver.frame.stretches):
            frame = frames.along_axes(frame.start, frame.widths())
        return Candidate(self._first.network, frames.resized(frame, self._size))

    def _gains(self, values: np.ndarray, other: np.ndarray) -> np.ndarray:
        regrets = self._evaluator.regrets(np.concatenate([values, other], axis=1), self._validation)
        return regrets[:, 1] - regrets[:, 0]
