"""The Jacobian by finite differences, each with a step that is found by trial and a known error.

Two probes along a variable give two difference quotients. Their disagreement grows with the step
through curvature, and shrinks with it through rounding and noise. So each variable's step moves
in decades towards the least disagreement, until the Jacobian is accurate enough for its condition.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

_MOST_TRIALS = 6  # Of steps for one variable.
_USABLE = 0.3  # A larger disagreement does not even show which way the best step lies.
# A column's error, against the least singular value, that moves standard errors by well under 1%.
_ENOUGH = 0.01
_EXACT = 1e-8  # An error that no other step could be relied on to better.
_NO_EFFECT = 1e-3  # The residuals' change under the largest step, against their size.
# The noise in a three-point derivative, against that in the disagreement of its quotients.
_CENTRAL_NOISE, _ONE_SIDED_NOISE = 0.3, 2.0


class _Trial(NamedTuple):
    step: float
    slope: np.ndarray
    error: float  # Relative to the slope, if all the quotients' disagreement is noise.
    change: float  # The most that a probe moved the residuals.


@dataclasses.dataclass
class Column:
    """The search for the derivative along one variable.

    Attributes:
      x: the variable, in its own dtype.
      lower: the least value that may be probed.
      upper: the greatest.
      step: the next to try, or None if no other promises to be better.
      largest: the longest step that may be tried.
      residuals: those at `x`.
    """

    x: Any
    lower: float
    upper: float
    step: float | None
    largest: float
    residuals: np.ndarray
    _trials: list[_Trial] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.slope, self.error = np.zeros_like(self.residuals), math.inf
        self._size = norm(self.residuals)

    @property
    def is_settled(self) -> bool:
        """Whether more evaluations would not lower `error`."""
        return self.step is None or self.error <= _EXACT

    @property
    def _longest(self) -> float:
        return min(self.largest, max(float(self.x) - self.lower, self.upper - float(self.x)) / 2)

    def probes(self) -> np.ndarray:
        """One on each side, or else both on the side that has more room."""
        x, step = float(self.x), self.step or 0.0
        narrow, wide = sorted((self.lower - x, self.upper - x), key=abs)
        step = min(step, self._longest)
        offsets = [-step, step] if step <= abs(narrow) else np.copysign([step, 2 * step], wide)
        return np.clip(x + np.array(offsets), self.lower, self.upper).astype(self.x.dtype)

    def record(self, rows: np.ndarray) -> None:
        """Takes the residuals at the probes."""
        offsets = self.probes().astype(np.float64) - float(self.x)
        has_failed = ~np.isfinite(rows).all(axis=1)
        if offsets[0] < 0 < offsets[1] and has_failed.sum() == 1:  # A wall is as good as a bound.
            self.lower = float(self.x) if has_failed[0] else self.lower
            self.upper = float(self.x) if has_failed[1] else self.upper
            return
        latest = _three_point(min(self.step or 0.0, self._longest), offsets, rows - self.residuals)
        self._trials.append(latest)
        best = min(self._trials, key=lambda trial: trial.error)
        self.slope, self.error = best.slope, best.error
        if best.error < _USABLE:  # Two steps that agree are better evidence than either alone.
            others = [trial for trial in self._trials if not 1 / 2 < trial.step / best.step < 2]
            gaps = [float(norm(each.slope - best.slope) / norm(best.slope)) for each in others]
            self.error = min([best.error, *gaps])
        self.step = self._next_step(best)
        is_idle = latest.step == self._longest and latest.change <= _NO_EFFECT * self._size
        if is_idle and self.error >= _USABLE:
            self.slope, self.error, self.step = np.zeros_like(self.slope), 0.0, None

    def _next_step(self, best: _Trial) -> float | None:
        steps, first = sorted(trial.step for trial in self._trials), self._trials[0]
        is_lost = best.error >= _USABLE
        factor = 100 if best.error > _USABLE / 10 else 10
        longer, shorter = min(steps[-1] * factor, self._longest), steps[0] / factor
        choices = []
        if longer > steps[-1] and (is_lost or best.step == steps[-1]):
            choices.append(longer)
        if shorter > 8 * np.spacing(abs(self.x)) and (is_lost or best.step == steps[0]):
            choices.append(shorter)
        if not is_lost:  # A leap over two decades may have passed the best step.
            place = steps.index(best.step)
            beside = steps[max(place - 1, 0) : place + 2]
            choices += [math.sqrt(s * best.step) for s in beside if not 1 / 20 < s / best.step < 20]
        # Noise is no larger than the residuals that hold it, so this disagreement was curvature.
        was_too_long = first.error > 1e-3 and not first.change <= 3 * self._size
        if not choices or len(steps) == _MOST_TRIALS:
            return None
        return min(choices) if was_too_long else max(choices)


@np.errstate(all="ignore")
def _three_point(step: float, offsets: np.ndarray, changes: np.ndarray) -> _Trial:
    """The slope at 0 of the parabola through both probes."""
    (a, b), (to_a, to_b) = offsets, changes / offsets[:, None]
    slope = (b * to_a - a * to_b) / (b - a)
    error = (_CENTRAL_NOISE if a * b < 0 else _ONE_SIDED_NOISE) * norm(to_a - to_b) / norm(slope)
    change = float(norm(changes, axis=1).max())
    if not np.isfinite(error) or not np.isfinite(slope).all():
        return _Trial(step, np.zeros_like(slope), math.inf, change)
    return _Trial(step, slope, error, change)


def differentiate(
    columns: Sequence[Column],
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    budget: int,
) -> None:
    """Improves the columns until they are accurate enough, or `budget` evaluations are spent.

    `evaluate(indices, values)` gives a row of residuals for each variable set to its value.
    """
    tolerance = 0.0
    while True:
        wanting = [
            i for i, each in enumerate(columns) if not each.is_settled and each.error > tolerance
        ]
        wanting = sorted(wanting, key=lambda i: -columns[i].error)[: budget // 2]
        if not wanting:
            return
        probes = np.concatenate([columns[i].probes().astype(np.float64) for i in wanting])
        rows = evaluate(np.repeat(wanting, 2), probes)
        budget -= len(rows)
        for index, pair in zip(wanting, np.split(rows, len(wanting)), strict=True):
            columns[index].record(pair)
        units = [each.slope / norm(each.slope) for each in columns if each.slope.any()]
        least = np.linalg.svd(np.transpose(units), compute_uv=False)[-1] if units else 0.0
        tolerance = _ENOUGH * least
