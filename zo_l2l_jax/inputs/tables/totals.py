"""Finds a row that sums up the others, as spreadsheets and `margins=True` add one."""

import collections
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_WORDS = (
    *(r"(grand |sub-? ?)?total(s|e|es|t)?", "totaal", "totaux", "sum", "suma", "summa", "somme"),
    *("(gesamt|zwischen)?summe", "(ins)?gesamt(ergebnis)?", "razem", "итого?", "всего", "合計"),
    *("合计", "总计", "average", "avg", "mean", "moyenne", "mittelwert", "durchschnitt"),
)
_WORD = re.compile(rf"\b({'|'.join(_WORDS)})\b", re.IGNORECASE)
_ROUNDING = 1e-3  # A total is often shown with fewer digits than its terms.
_LEAST_TERMS = 3  # A small number is too often the sum of two others by chance.


def find_total(frame: pd.DataFrame, texts: Sequence[Sequence[Any]]) -> int | None:
    """The position of the first row that is a total, judged by its numbers and its words.

    Args:
      frame: the table. Only its columns of integers and floats are looked at.
      texts: columns in which a row may be called a total.
    """
    is_number = [types.is_integer_dtype(d) or types.is_float_dtype(d) for d in frame.dtypes]
    numbers = frame.loc[:, is_number].to_numpy(float, na_value=np.nan)
    is_filled = np.isfinite(numbers)
    numbers = np.where(is_filled, numbers, 0)
    is_sum = _sums_those_above(numbers)
    is_sum[0] = _sums_those_above(numbers[::-1])[-1]  # A total may also head the table.
    sums = is_sum.sum(axis=1)
    is_foot = np.arange(len(frame)) == max(len(frame) - 1, 1)
    # One sum, or the word alone, may be chance anywhere but at the foot.
    is_total = (2 * sums > is_filled.sum(axis=1)) & ((sums > 1) | is_foot)
    for column in texts:
        named = {i: c for i, c in enumerate(column) if isinstance(c, str) and _WORD.search(c)}
        counts = collections.Counter(named.values())
        for row, name in named.items():
            is_plain = is_foot[row] and _WORD.fullmatch(name.strip(" :")) is not None
            is_total[row] |= counts[name] == 1 and (sums[row] > 0 or is_plain)  # Or a category.
    return int(is_total.argmax()) if is_total.any() else None


def _sums_those_above(numbers: np.ndarray) -> np.ndarray:
    """Whether each cell is the sum of those above it, and larger than any of them."""
    above = np.vstack([np.zeros_like(numbers[:1]), numbers[:-1]])
    with np.errstate(all="ignore"):
        is_equal = abs(above.cumsum(axis=0) - numbers) <= _ROUNDING * abs(numbers)
    stands_out = abs(numbers) > np.maximum.accumulate(abs(above))
    return is_equal & stands_out & ((above != 0).cumsum(axis=0) >= _LEAST_TERMS)
