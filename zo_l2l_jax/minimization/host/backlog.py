"""The evaluations of a journal that the resumed run has not yet counted."""

import collections
import math
from collections.abc import Iterable

import numpy as np

from zo_l2l_jax.minimization.host.memory import key_of
from zo_l2l_jax.minimization.objective import Evaluation
from zo_l2l_jax.minimization.records.journal import SEARCH, Entry


class Backlog:
    """Hands out each entry once: when its point is asked for, or with all the rest.

    Attributes:
      leg: how often the search has begun again from all that was known. Only the entries of this
        leg are asked for, so that a replay begins again wherever the first run did.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.leg, self._last_leg = 0, 0
        self._stages: dict[str, dict[int, Entry]] = collections.defaultdict(collections.OrderedDict)
        self._numbers: dict[tuple[str, int, bytes], list[int]] = collections.defaultdict(list)
        for number, entry in enumerate(entries):
            self._stages[entry.stage][number] = entry
            self._at(entry.stage, entry.evaluation.x, entry.leg).append(number)
            self._last_leg = max(self._last_leg, entry.leg)

    def count(self, stage: str) -> int:
        return len(self._stages[stage])

    def take(self, stage: str, x: np.ndarray) -> Evaluation | None:
        numbers = self._at(stage, x, self.leg) if self.count(stage) else None
        return self._stages[stage].pop(numbers.pop(0)).evaluation if numbers else None

    def has_strayed(self, points: list[np.ndarray]) -> bool:
        """Whether the search asks for new points, although the journal goes on with others."""
        repeats = collections.Counter(map(key_of, points))
        hits = sum(min(len(self._numbers[SEARCH, self.leg, key]), n) for key, n in repeats.items())
        return hits < min(len(points), self.count(SEARCH))

    def take_passed(self, stage: str) -> list[Evaluation]:
        """The entries of another stage that come before all that is left of the search."""
        return self._take_before(stage, next(iter(self._stages[SEARCH]), math.inf))

    def end_leg(self, is_last: bool) -> list[Evaluation]:
        """What is left of the search in this leg or, if it `is_last`, in all of them."""
        self.leg = 1 + max(self.leg, self._last_leg * is_last)
        later = (number for number, entry in self._stages[SEARCH].items() if entry.leg >= self.leg)
        return self._take_before(SEARCH, next(later, math.inf))

    def _take_before(self, stage: str, end: float) -> list[Evaluation]:
        entries, taken = self._stages[stage], []
        while (number := next(iter(entries), end)) < end:
            entry = entries.pop(int(number))
            self._at(stage, entry.evaluation.x, entry.leg).pop(0)
            taken.append(entry.evaluation)
        return taken

    def _at(self, stage: str, x: np.ndarray, leg: int) -> list[int]:
        return self._numbers[stage, leg * (stage == SEARCH), key_of(x)]
