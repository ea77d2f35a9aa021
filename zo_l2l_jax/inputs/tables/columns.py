"""The kinds of column that an attack can change, and how each is written as values in [0, 1]."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.tables.domain import MISSING

_MOST_CATEGORIES = 64  # A cell changes only to one of the most frequent.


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
        return self.high - self.low if self.is_whole else 0.0

    def encode(self, cells: pd.Series) -> np.ndarray:
        values = cells.to_numpy(float, na_value=np.nan)
        places = ((values - self.low) / (self.high - self.low)).clip(0, 1)
        return np.where(np.isfinite(values), places, MISSING).astype(np.float32)[:, None]

    def decode(self, codes: np.ndarray, own: np.ndarray) -> np.ndarray:
        values = self.low + codes[:, 0].astype(float) * (self.high - self.low)
        return (values.round() if self.is_whole else values).clip(self.low, self.high)


@dataclasses.dataclass
class Categories:
    """One value for each category. The row's own stays at 1, so a switch to another costs 1."""

    names: np.ndarray
    steps = 1.0

    @property
    def width(self) -> int:
        return len(self.names)

    def encode(self, cells: pd.Series) -> np.ndarray:
        positions = pd.Index(self.names, dtype=object).get_indexer(cells.astype(object))
        codes = positions[:, None] == np.arange(self.width)
        return np.where(cells.isna().to_numpy()[:, None], MISSING, codes).astype(np.float32)

    def decode(self, codes: np.ndarray, own: np.ndarray) -> np.ndarray:
        return self.names[(codes - own).argmax(axis=1)]


def describe(cells: pd.Series, others: list[pd.Series], bounds: Any) -> Numbers | Categories | None:
    """Reads a column's kind and range from its cells and from more of its kind.

    Returns None if it cannot change: it has one value, or holds dates or the like.
    """
    dtype, seen = cells.dtype, pd.concat([cells, *others]).dropna()
    if types.is_bool_dtype(dtype):
        return Numbers(0, 1, is_whole=True)
    if types.is_integer_dtype(dtype) or types.is_float_dtype(dtype):
        return _numbers(cells, seen.to_numpy(float), bounds)
    if isinstance(dtype, pd.CategoricalDtype):
        seen = seen[seen.isin(dtype.categories)].astype(dtype)
    elif not (types.is_object_dtype(dtype) or types.is_string_dtype(dtype)):
        return None
    names = seen.value_counts().index if bounds is None else pd.Index(list(bounds))
    names = names[:_MOST_CATEGORIES].to_numpy(object)
    return Categories(names) if len(names) > 1 else None


def _numbers(cells: pd.Series, seen: np.ndarray, bounds: Any) -> Numbers | None:
    seen = seen[np.isfinite(seen)]
    if not len(seen):
        return None
    try:
        low, high = map(float, (seen.min(), seen.max()) if bounds is None else bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    own = cells.to_numpy(float, na_value=np.nan)
    own, slack = own[np.isfinite(own)], 1e-6 * (high - low)
    if not (np.isfinite(high - low) and np.all((low - slack <= own) & (own <= high + slack))):
        raise InputError(
            f"The column {cells.name!r} has values from {seen.min():g} to {seen.max():g}, but its "
            f"bounds are {bounds!r}. Give (low, high) around them."
        )
    # Missing values turn a column of integers into floats.
    is_whole = bool(np.all(seen == seen.round())) and low.is_integer() and high.is_integer()
    if types.is_integer_dtype(cells.dtype):
        info = np.iinfo(getattr(cells.dtype, "numpy_dtype", cells.dtype))
        low, high, is_whole = max(np.ceil(low), info.min), min(np.floor(high), info.max), True
    return Numbers(low, high, is_whole) if low < high else None
