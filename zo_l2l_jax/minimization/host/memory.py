"""The evaluations that need not be paid for again."""

from collections.abc import Iterable

import numpy as np

from zo_l2l_jax.minimization.objective import Evaluation

_FREE_REPEATS = 5  # Of a real point. An optimizer that insists beyond that would never end.


def key_of(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # The sum makes -0.0 equal to 0.0.


class Memory:
    """A point of real variables may be repeated to measure noise, and a discrete one never is.

    Attributes:
      is_discrete: whether any variable is.
      evaluations: those that an optimizer which begins again is to be told.
    """

    def __init__(self, is_discrete: bool) -> None:
        self.is_discrete, self._keeps = is_discrete, True
        self.evaluations: list[Evaluation] = []
        self._free: dict[bytes, Evaluation] = {}
        self._repeats_left: dict[bytes, int] = {}

    def __len__(self) -> int:
        """How many different points can be recalled."""
        return len(self._free)

    def __contains__(self, x: np.ndarray) -> bool:
        return key_of(x) in self._free

    def add(self, evaluations: list[Evaluation]) -> None:
        if self._keeps:
            self.evaluations += evaluations
        if self.is_discrete:
            self.offer(evaluations)

    def settle(self) -> None:
        """Says that the optimizer will not begin again, so that no evaluation is kept for that."""
        self.evaluations, self._keeps = [], False

    def offer(self, evaluations: Iterable[Evaluation], times: int = _FREE_REPEATS) -> None:
        """Lets these answer for their points."""
        for each in evaluations:
            key = key_of(each.x)
            if each.answer is not None or key not in self._free:
                self._free[key] = each
            self._repeats_left[key] = max(self._repeats_left.get(key, 0), times)

    def can_recall(self, x: np.ndarray) -> bool:
        return bool(self._free and self._repeats_left.get(key_of(x)))

    def recall(self, x: np.ndarray) -> Evaluation | None:
        if not self.can_recall(x):
            return None
        self._repeats_left[key_of(x)] -= not self.is_discrete
        return self._free[key_of(x)]
