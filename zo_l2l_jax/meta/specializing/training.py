"""The course of a specialization: a frame, then evolution, with validation after each part."""

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.meta.specializing.arena import WORTH, Arena, Candidate
from zo_l2l_jax.meta.specializing.refining import RUNS_A_ROUND, refine
from zo_l2l_jax.meta.specializing.survey import learn_frame

FEWEST_RUNS = 6
_MOST_FRAME_RUNS = 700
_REFINING_VALIDATIONS = 3


class Training:
    """`best` is None until a candidate validates better than `first`, and is always up to date."""

    def __init__(
        self, arena: Arena, first: Candidate, problems: list[int], validation: list[int]
    ) -> None:
        self._arena, self._first, self._problems = arena, first, problems
        self._validation = validation[: arena.runs_left // 5]
        self._first_values = self._best_values = np.empty(0)
        self.best: Candidate | None = None

    def run(self, rng: np.random.Generator) -> None:
        arena, cost = self._arena, len(self._validation)
        self._first_values = self._best_values = arena.race([self._first], self._validation, 0)
        if not np.isfinite(self._first_values).any():
            raise InputError(
                "loss gave NaN or infinity wherever it was tried on the validation problems. "
                "Check it, or start where it is finite."
            )
        spare = arena.runs_left - cost
        runs = min(spare, max(min(2 * spare // 3, _MOST_FRAME_RUNS), 100))
        shuffled = rng.permutation(self._problems).tolist()
        stages = learn_frame(arena, self._first._replace(scout=None), shuffled, runs)
        rough = next(stages)
        if runs >= 4 * cost:  # So that an interruption soon has something to keep.
            self._validate(rough)
        self._validate(next(stages))

        validations = min(max(arena.runs_left // (5 * cost), 1), _REFINING_VALIDATIONS)
        num_rounds = (arena.runs_left - validations * cost) // RUNS_A_ROUND
        due = {num_rounds * (k + 1) // validations for k in range(validations)}
        rounds = refine(arena, self.best or self._first, self._problems, num_rounds, rng)
        for done, candidate in enumerate(rounds, 1):
            if done in due:
                self._validate(candidate)

    def _validate(self, candidate: Candidate) -> None:
        values = self._arena.race([candidate], self._validation, 0)
        over_best, over_first = (
            self._gains(values, other) for other in (self._best_values, self._first_values)
        )
        # A quick start must not make up for a worse end. Ends within 1% of each other are equal.
        ends_as_low = np.median(over_first[:, -1]) > -0.01
        if min((over_best @ WORTH).mean(), (over_first @ WORTH).mean()) > 0 and ends_as_low:
            self.best, self._best_values = candidate, values

    def _gains(self, values: np.ndarray, other: np.ndarray) -> np.ndarray:
        regrets = self._arena.regrets(np.concatenate([values, other], axis=1), self._validation)
        return regrets[:, 1] - regrets[:, 0]
