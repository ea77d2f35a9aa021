"""The kinds of column that an attack can change, and how each is written as values in [0, 1]."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.tables.domain import MISSING
from zo_l2l_jax.inputs.tables.rules import Rule

_MOST_CATEGORIES = 64  # A cell changes only to one of the most frequent.
_MOST_STEPS = 2**24  # float32 tells no more places in [0, 1] apart.
_SLACK = 1e-6  # A float32 cell may lie so far outside its bounds, as a share of their range.


@dataclasses.dataclass
class Numbers:
    """One value: the cell's place in the column's range."""

    low: float
    high: float
    is_whole: bool
    width = 1

    @property
    def steps(self) -> float:
        """How many steps a whole number can take across the range, or else 0."""
        span = self.high - self.low
        return span if self.is_whole and span <= _MOST_STEPS else 0.0

    def encode(self, cells: pd.Series) -> np.ndarray:
        offsets = self._offsets(cells)
        places = (offsets / (self.high - self.low)).clip(0, 1)
        return np.where(np.isfinite(offsets), places, MISSING).astype(np.float32)[:, None]

    def decode(self, codes: np.ndarray, own: np.ndarray, cells: Any) -> np.ndarray:
        values = self.low + codes[:, 0].astype(float) * (self.high - self.low)
        return (values.round() if self.is_whole else values).clip(self.low, self.high)

    def _offsets(self, cells: pd.Series) -> np.ndarray:
        return cells.to_numpy(float, na_value=np.nan) - self.low


class Integers(Numbers):
    """Counts in Python's integers, since floats would round those beyond 2**53."""

    def decode(self, codes: np.ndarray, own: np.ndarray, cells: Any) -> np.ndarray:
        span = self.high - self.low
        return _objects(self.low + min(round(code * span), span) for code in codes[:, 0].tolist())

    def _offsets(self, cells: pd.Series) -> np.ndarray:
        return np.array([np.nan if pd.isna(c) else c - self.low for c in cells.tolist()], float)


@dataclasses.dataclass
class Stepped:
    """Numbers that move from their own value by multiples of `step`.

    It counts in fractions, so that 0.1 and two steps of 0.1 give 0.3, as they would in a file.
    """

    numbers: Numbers
    step: Fraction
    width = 1

    @property
    def steps(self) -> float:
        steps = float(Fraction(self.numbers.high - self.numbers.low) / self.step)
        return steps if steps <= _MOST_STEPS else 0.0

    def encode(self, cells: pd.Series) -> np.ndarray:
        return self.numbers.encode(cells)

    def decode(self, codes: np.ndarray, own: np.ndarray, cells: Any) -> np.ndarray:
        number = getattr(cells.dtype, "numpy_dtype", cells.dtype).type
        low, high = (_as_written(number(end)) for end in (self.numbers.low, self.numbers.high))
        counts = (codes.astype(float) - own)[:, 0] * float((high - low) / self.step)

        def moved(cell: Any, count: float) -> Any:
            old = _as_written(number(cell))
            room = max((high - old if count > 0 else old - low) // self.step, 0)
            return number(old + self.step * max(-room, min(round(count), room)))

        return _objects(map(moved, cells, counts.tolist()))


@dataclasses.dataclass
class Categories:
    """One value for each category. The row's own stays at 1, so a switch to another costs 1."""

    names: np.ndarray
    steps = 1.0

    @property
    def width(self) -> int:
        return len(self.names)

    def encode(self, cells: pd.Series) -> np.ndarray:
        known = {name: position for position, name in enumerate(self.names)}
        positions = np.array([known.get(cell, -1) for cell in cells.tolist()])
        codes = positions[:, None] == np.arange(self.width)
        return np.where(cells.isna().to_numpy()[:, None], MISSING, codes).astype(np.float32)

    def decode(self, codes: np.ndarray, own: np.ndarray, cells: Any) -> np.ndarray:
        return self.names[(codes - own).argmax(axis=1)]


Kind = Numbers | Stepped | Categories


def describe(cells: pd.Series, others: list[pd.Series], bounds: Any) -> Numbers | Categories | None:
    """Reads a column's kind and range from its cells, from more of its kind, and from its bounds.

    Returns None if it cannot change: it has one value, or holds dates, lists or the like.
    """
    dtype, seen = cells.dtype, [c for each in (cells, *others) for c in each.dropna().tolist()]
    if types.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return Numbers(0, 1, is_whole=True)
    if types.is_integer_dtype(dtype) or types.is_float_dtype(dtype):
        if not _lists_codes(bounds, dtype, seen):
            return _numbers(cells, seen, bounds)
    elif not (types.is_string_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype)):
        return None
    if not all(map(types.is_hashable, seen)):
        return None
    names = _by_frequency(dtype, seen) if bounds is None else _listed(cells, bounds)
    return Categories(_objects(names[:_MOST_CATEGORIES])) if len(names) > 1 else None


def under_rule(kind: Numbers | Categories, cells: pd.Series, rule: Rule) -> Kind:
    """The kind of a column that has this rule."""
    if isinstance(kind, Categories):
        if rule.step is not None:
            raise InputError(f"{cells.name!r} holds categories, so it has no step. Leave that out.")
        if rule.direction is None:
            return kind
        if not getattr(cells.dtype, "ordered", False):
            raise InputError(
                f"The categories of {cells.name!r} have no order, and so no direction. Leave that "
                "out, or give the column as numbers or as an ordered Categorical."
            )
        return Categories(_objects(sorted(kind.names, key=cells.cat.categories.get_loc)))
    if rule.step is None:
        return kind
    step, span = _as_written(rule.step), kind.high - kind.low
    if not types.is_float_dtype(cells.dtype) and step.denominator > 1:
        raise InputError(
            f"The column {cells.name!r} has the dtype {cells.dtype}, which cannot hold steps of "
            f"{rule.step}. Give a whole step, or the column as floats."
        )
    if step > (1 + _SLACK) * span:
        raise InputError(
            f"The step of {cells.name!r} is {rule.step}, but its whole range is {span:g}. Give a "
            "smaller step or a wider range, or name the column as fixed."
        )
    return kind if types.is_bool_dtype(cells.dtype) else Stepped(kind, step)


def _as_written(number: Any) -> Fraction:
    """The shortest decimal that stands for this number: a hundredth for the float 0.01."""
    return Fraction(str(number))


def _lists_codes(bounds: Any, dtype: Any, seen: list[Any]) -> bool:
    """Two numbers are a range, unless they are a set, or a list of just the column's integers."""
    if not types.is_list_like(bounds):
        return False
    if len(bounds) != 2 or isinstance(bounds, set | frozenset):
        return True
    is_open = types.is_integer_dtype(dtype) and not isinstance(bounds, tuple)
    return is_open and set(seen) == set(bounds) and max(seen) - min(seen) > 1


def _by_frequency(dtype: Any, seen: list[Any]) -> list[Any]:
    counts = collections.Counter(seen)
    names = dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else counts
    return sorted(names, key=lambda name: -counts[name])


def _listed(cells: pd.Series, bounds: Any) -> list[Any]:
    """The user's categories. A set is sorted, since its own order changes from run to run."""
    if not types.is_list_like(bounds):
        raise InputError(f"The column {cells.name!r} has the bounds {bounds!r}. List its values.")
    listed = sorted(bounds, key=repr) if isinstance(bounds, set | frozenset) else bounds
    names = list(dict.fromkeys(name for name in listed if not pd.isna(name)))
    for name in names:
        if not _can_hold(cells.dtype, name):
            raise InputError(
                f"The bounds of the column {cells.name!r} list {name!r}, which its dtype "
                f"{cells.dtype} cannot hold. List only values that it can take."
            )
    return names


def _can_hold(dtype: Any, value: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return value in dtype.categories
    if types.is_numeric_dtype(dtype):
        least, greatest = _limits(dtype)
        is_inside = isinstance(value, numbers.Real) and least <= float(value) <= greatest
        return is_inside and (types.is_float_dtype(dtype) or value == int(value))
    return types.is_object_dtype(dtype) or isinstance(value, str)


def _numbers(cells: pd.Series, seen: list[Any], bounds: Any) -> Numbers | None:
    try:
        seen = list(filter(math.isfinite, seen))
    except TypeError:
        raise InputError(
            f"The column {cells.name!r} holds numbers, but not in bounds or starts. Give it the "
            "same dtype there."
        ) from None
    if not seen:
        return None
    try:
        ends = (min(seen), max(seen)) if bounds is None else bounds
        low, high = (int(end) if isinstance(end, numbers.Integral) else float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    own, slack = filter(math.isfinite, cells.dropna().tolist()), _SLACK * (high - low)
    if not (math.isfinite(slack) and all(max(low - c, c - high) <= slack for c in own)):
        raise InputError(
            f"The column {cells.name!r} has values from {min(seen):g} to {max(seen):g}, but its "
            f"bounds are {ends!r}. Give a finite (low, high) around them."
        )
    least, greatest = _limits(cells.dtype)
    low, high = max(low, least), min(high, greatest)
    kind: Numbers
    if types.is_integer_dtype(cells.dtype):
        kind = Integers(math.ceil(low), math.floor(high), is_whole=True)
    else:  # Missing values turn a column of integers into floats.
        kind = Numbers(float(low), float(high), all(x == int(x) for x in (low, high, *seen)))
    return kind if kind.low < kind.high else None


def _limits(dtype: Any) -> tuple[float, float]:
    dtype = getattr(dtype, "numpy_dtype", dtype)
    if types.is_integer_dtype(dtype):
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return float(np.finfo(dtype).min), float(np.finfo(dtype).max)


def _objects(values: Iterable[Any]) -> np.ndarray:
    """Unlike `np.array`, this converts nothing, and keeps a tuple whole."""
    return np.fromiter(values, object)
