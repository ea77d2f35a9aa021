"""A group of one-hot columns, which is searched as the one categorical column that it encodes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.tables.rules import Rule


def categories(frame: pd.DataFrame, rule: Rule) -> pd.Series:
    """Each row's category, by its position in the group. It is missing if the row has none."""
    cells, patterns = _numbers(frame, rule), _patterns(rule)
    positions = cells.argmax(axis=1) + rule.drop_first * cells.any(axis=1)
    positions[(cells != patterns[positions]).any(axis=1)] = -1
    return pd.Series(pd.Categorical.from_codes(positions, range(len(patterns)), ordered=True))


def columns(positions: np.ndarray, rule: Rule) -> Iterator[tuple[Any, np.ndarray]]:
    """The reverse of `categories`: each column's name and cells."""
    return zip(rule.one_hot, _patterns(rule)[positions.astype(int)].T, strict=True)


def check(frame: pd.DataFrame, name: Any, rule: Rule) -> None:
    """Refuses rows that are no valid encoding. One with a missing cell keeps its whole group."""
    if name in frame.columns:
        raise InputError(f"The one-hot group {name!r} has a column's name. Give it a new one.")
    group = frame[list(rule.one_hot)]
    if not all(map(pd.api.types.is_numeric_dtype, group.dtypes)):
        raise InputError(f"The one-hot group {name!r} must have only numbers or booleans.")
    cells = _numbers(frame, rule)
    is_broken = categories(frame, rule).isna().to_numpy() & ~np.isnan(cells).any(axis=1)
    if is_broken.any():
        row = is_broken.argmax()
        remedy = (
            "Mend or drop such rows" if cells[row].any() else "If that is valid, set drop_first"
        )
        raise InputError(
            f"The one-hot group {name!r} needs one 1 among 0s, which {is_broken.sum()} row(s) "
            f"lack: row {frame.index[row]} has {cells[row].tolist()!s:.100}. {remedy}."
        )


def _patterns(rule: Rule) -> np.ndarray:
    """The valid cells of the group, with a row for each category."""
    return np.eye(len(rule.one_hot) + rule.drop_first, dtype=int)[:, rule.drop_first :]


def _numbers(frame: pd.DataFrame, rule: Rule) -> np.ndarray:
    return np.stack([frame[name].to_numpy(float, na_value=np.nan) for name in rule.one_hot], 1)
