"""The kinds of variable that can stand for a leaf of `x0`."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError

REAL, INTEGER, CHOICE = range(3)

# From this ratio of the bounds, a step that suits the upper one skips the whole lowest decade.
_SEVERAL_DECADES = 100
_LARGEST_INTEGER = 2**53  # The search holds it in a float64.


class Variable:
    """What the search needs to know of a declared variable. To the search, all are numbers."""

    log: bool | None
    start: Any

    def _kind(self) -> Any:
        return REAL

    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _start(self) -> Any:
        """The first number, in the shape of the variable."""
        raise NotImplementedError

    def _has_guess(self) -> bool:
        return self.start is not None

    def _present(self, numbers: np.ndarray) -> Any:
        """What the function gets for these numbers, which may have a leading axis of points."""
        return numbers[()]


@dataclasses.dataclass(frozen=True, eq=False)
class _Range(Variable):
    low: Any
    high: Any
    log: bool | None = dataclasses.field(default=None, kw_only=True)
    start: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        try:
            low, high, start = np.broadcast_arrays(*self._sides(), np.float64(self._start()))
        except (TypeError, ValueError):
            raise InputError(f"{self!r:.200} must hold numbers, or arrays of one shape.") from None
        if self.log not in (None, True, False):
            raise InputError(f"log is {self.log!r:.60}. Give True or False.")
        numbers = np.where(self._kind() == INTEGER, [low, high, start], 0)
        if not np.all((numbers == numbers.round()) & (abs(numbers) <= _LARGEST_INTEGER)):
            raise InputError(f"{self!r:.200} needs whole numbers, of at most 2**53. Give such.")
        if self.log and not np.all((low > 0) & (high < np.inf)):
            raise InputError(f"{self!r:.200} needs finite bounds above 0. Give such, or drop log.")
        if not np.all((low <= start) & (start <= high) & np.isfinite(start)):
            raise InputError(f"{self!r:.200} has no start between low and high. Give one.")

    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.asarray(-np.inf if self.low is None else self.low, np.float64)
        return low, np.asarray(np.inf if self.high is None else self.high, np.float64)

    def _start(self) -> Any:
        """It keeps the dtype that it was given in."""
        low, high = self._sides()
        with np.errstate(all="ignore"):
            is_log = spans_decades(low, high) if self.log is None else self.log
            middle = np.where(is_log, np.sqrt(low) * np.sqrt(high), low / 2 + high / 2)
            middle = np.where(self._kind() == INTEGER, middle.round(), middle)
            start = np.asarray(np.clip(middle, low, high) if self.start is None else self.start)
        return np.full(np.broadcast_shapes(middle.shape, start.shape), start)[()]


@dataclasses.dataclass(frozen=True, eq=False)
class Real(_Range):
    """A variable between two bounds, or an array of such. It can stand for any leaf of `x0`.

    Args:
      low: the lower bound, or None.
      high: the upper bound, or None.
      log: whether to search in logarithms, which suits a variable that spans decades. By default
        the search does so if the bounds are positive and a factor of 100 or more apart.
      start: the first guess. By default the middle of the range, on the scale of the search.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> x0 = {"rate": zo.Real(1e-9, 1, log=True), "share": zo.Real(0, 1, start=0.9)}
      >>> result = zo.minimize(lambda p: np.log(p["rate"] / 1e-7) ** 2 + p["share"], x0)
      >>> print(f"{result.x['rate']:.1e} {result.x['share']:.1f}")
      1.0e-07 0.0
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Integer(_Range):
    """A whole number, or an array of such. It can stand for any leaf of `x0`.

    The function gets a Python `int`, or an array of integers.

    Args:
      low: the least number.
      high: the greatest, which is included.
      log: whether to search in logarithms, which suits a number that spans decades.
      start: the first guess. By default the middle of the range, on the scale of the search.
    """

    log: bool = dataclasses.field(default=False, kw_only=True)

    def _kind(self) -> Any:
        return INTEGER

    def _start(self) -> Any:
        return np.float64(super()._start())

    def _present(self, numbers: np.ndarray) -> Any:
        return numbers.astype(np.int64) if numbers.ndim else int(numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class PartlyWhole(_Range):
    """A vector of floats, of which those marked in SciPy's `integrality` are whole numbers."""

    integrality: Any = dataclasses.field(kw_only=True)

    def _kind(self) -> Any:
        return np.where(self.integrality, INTEGER, REAL)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Variable):
    """One of several things, whose order means nothing. It can stand for any leaf of `x0`.

    Args:
      choices: a list of any objects. The function gets one of them.
      start: the one to try first. By default the first in the list.
    """

    choices: Any
    start: Any = dataclasses.field(default=..., kw_only=True)  # None may be a choice.
    log = False

    def __post_init__(self) -> None:
        given = self.choices
        if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"choices is {given!r:.60}. Give a list, such as ['l1', 'l2'].")
        choices = tuple(np.asarray(given).tolist() if getattr(given, "ndim", 0) == 1 else given)
        object.__setattr__(self, "choices", choices)
        if not choices:
            raise InputError("A Choice has no choices. Give at least one.")
        alike: dict[Any, list[Any]] = collections.defaultdict(list)
        for choice in choices:
            others = alike[type(choice), _text(choice)]
            if any(_is_same(choice, other) for other in others):
                raise InputError(f"A Choice lists {choice!r:.60} twice. Give each choice once.")
            others.append(choice)
        if self._start() < 0:
            raise InputError(f"{self!r:.200} does not list its start. Give one of the choices.")

    @functools.cached_property
    def _labels(self) -> list[str]:
        """A different text for each choice, which is the same in every process."""
        texts = list(map(_text, self.choices))
        counts = collections.Counter(texts)
        return [text + f" #{i}" * (counts[text] > 1) for i, text in enumerate(texts)]

    def _index(self, thing: Any) -> int:
        """The place of a choice or of its label, or -1. A table shows None as NaN."""
        same = [i for i, choice in enumerate(self.choices) if _is_same(choice, thing)]
        if same:  # 1 equals True.
            return min(same, key=lambda i: type(self.choices[i]) is not type(thing))
        text = "None" if isinstance(thing, float) and np.isnan(thing) else _text(thing)
        return self._labels.index(text) if text in self._labels else -1

    def _kind(self) -> Any:
        return CHOICE

    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(()), np.array(len(self.choices) - 1.0)

    def _start(self) -> Any:
        return np.float64(self._index(self.start) if self._has_guess() else 0)

    def _has_guess(self) -> bool:
        return self.start is not ...

    def _present(self, numbers: np.ndarray) -> Any:
        return np.fromiter(self.choices, object)[numbers.astype(int)[()]]


def spans_decades(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # With some slack, since float32 rounds bounds inwards.
    return (low > 0) & (high < np.inf) & (high / _SEVERAL_DECADES >= 0.999 * low)


def _is_same(a: Any, b: Any) -> bool:
    try:
        return a is b or ((is_equal := a == b) is True or is_equal is np.True_)
    except (TypeError, ValueError):  # Such as tuples of arrays.
        return False


def _text(thing: Any) -> str:
    if isinstance(thing, str | np.generic):
        return str(thing)
    if isinstance(thing, Set):  # Its order changes from one process to the next.
        return "{" + ", ".join(sorted(map(_text, thing))) + "}"
    return getattr(thing, "__qualname__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing))
