"""A DataFrame as a batch of vectors. Decoding copies each row, and changes only what has moved."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.tables.columns import Categories, describe
from zo_l2l_jax.inputs.tables.domain import TableDomain
from zo_l2l_jax.inputs.tables.totals import find_total

_MOST_ROWS = 2**24  # float32 holds so many row numbers exactly.


class Table:
    """See `attack` for the arguments.

    Attributes:
      codes: a vector for each row.
      starts: the same for the user's starts, or None.
      domain: the valid vectors.
    """

    def __init__(self, frame: pd.DataFrame, bounds: Any, fixed: Any, starts: Any) -> None:
        if frame.empty or len(frame) > _MOST_ROWS or not frame.columns.is_unique:
            raise InputError(
                f"A table needs 1 to {_MOST_ROWS:,} rows, and columns of unique names."
            )
        self._frame = frame
        self._cells = {name: _dense(cells) for name, cells in frame.items()}
        _warn_of_a_total(frame)
        fixed = list(fixed) if types.is_list_like(fixed) else [] if fixed is None else [fixed]
        self._check_names(fixed, "fixed")
        examples = [] if starts is None else [self._check_like(starts, "starts")]
        if isinstance(bounds, pd.DataFrame):
            examples, bounds = [*examples, self._check_like(bounds, "bounds")], None
        ranges = self._ranges(bounds)
        kinds = {
            name: describe(cells, [each[name] for each in examples], ranges.get(name))
            for name, cells in self._cells.items()
            if name not in fixed
        }
        self._kinds = {name: kind for name, kind in kinds.items() if kind is not None}
        if not self._kinds:
            raise InputError(
                "No column can change: each is fixed or has one value. Set bounds= to a larger "
                "table, such as the training data, or to {column: (low, high)}."
            )
        self.codes = self._encode(frame)
        self.starts = None if starts is None else self._encode(starts)
        self.domain = self._domain()

    @property
    def is_numeric(self) -> bool:
        return all(map(types.is_numeric_dtype, self._frame.dtypes))

    def decode(self, codes: np.ndarray) -> pd.DataFrame:
        """A frame with the table's columns and dtypes, and the index of the rows it comes from."""
        rows = np.rint(codes[:, -1] * _MOST_ROWS).astype(int)
        columns = {name: cells.array.take(rows) for name, cells in self._cells.items()}
        for name, moved, values in self._moves(codes, self.codes[rows]):
            columns[name][moved] = pd.Series(values, dtype=columns[name].dtype).array
        typed = enumerate(zip(columns.values(), self._frame.dtypes, strict=True))
        frame = pd.DataFrame({i: _typed(cells, dtype) for i, (cells, dtype) in typed}, copy=False)
        frame.index, frame.columns = self._frame.index[rows], self._frame.columns
        return frame

    def list_changes(self, codes: np.ndarray) -> pd.DataFrame:
        """One row for each cell that differs from the table's."""
        after = self.decode(codes)
        cells = [
            (row, name, self._cells[name].iat[row], after[name].iat[row])
            for name, moved, _ in self._moves(codes, self.codes)
            for row in moved
        ]
        cells.sort(key=lambda cell: cell[0])
        changes = [
            (after.index[row], name, old, new) for row, name, old, new in cells if old != new
        ]
        return pd.DataFrame(changes, columns=["row", "column", "old", "new"], dtype=object)

    def _moves(self, codes: np.ndarray, own: np.ndarray) -> Iterator[tuple[Any, Any, np.ndarray]]:
        """For each column in which `codes` differ from `own`: its name, the rows and new values."""
        start = 0
        for name, kind in self._kinds.items():
            part = slice(start, start := start + kind.width)
            (moved,) = np.nonzero((codes[:, part] != own[:, part]).any(axis=1))
            if len(moved):
                yield name, moved, kind.decode(codes[moved, part], own[moved, part])

    def _encode(self, frame: pd.DataFrame) -> np.ndarray:
        numbers = np.arange(len(frame), dtype=np.float32)[:, None] / _MOST_ROWS
        codes = [kind.encode(_dense(frame[name])) for name, kind in self._kinds.items()]
        return np.hstack([*codes, numbers])

    def _domain(self) -> TableDomain:
        kinds = self._kinds.values()
        widths = [*(kind.width for kind in kinds), 1]
        groups = [i if isinstance(kind, Categories) else -1 for i, kind in enumerate(kinds)]
        return TableDomain(
            low=np.zeros(sum(widths), np.float32),
            high=np.ones(sum(widths), np.float32),
            dtype=np.dtype(np.float32),
            channels_first=False,
            steps=np.repeat([*(kind.steps for kind in kinds), 0], widths).astype(np.float32),
            groups=np.repeat([*groups, -1], widths).astype(np.int32),
        )

    def _ranges(self, bounds: Any) -> Mapping[Any, Any]:
        if bounds is None or isinstance(bounds, Mapping):
            self._check_names(bounds or (), "bounds")
            return bounds or {}
        columns = self._frame.columns
        try:
            low, high = (b if isinstance(b, pd.Series) else pd.Series(b, columns) for b in bounds)
        except (TypeError, ValueError):
            raise InputError(
                "For a table, bounds is {column: (low, high)}, a DataFrame with the same columns, "
                "or (low, high) with one number or one for each column."
            ) from None
        numeric = self._frame.select_dtypes("number").columns
        return {name: (low[name], high[name]) for name in numeric if name in low and name in high}

    def _check_names(self, names: Iterable[Any], argument: str) -> None:
        for name in names:
            if name not in self._frame.columns:
                near = difflib.get_close_matches(str(name), map(str, self._frame.columns), cutoff=0)
                raise InputError(
                    f"{argument} names {name!r}, which is no column of the table. The nearest are "
                    f"{', '.join(map(repr, near))}."
                )

    def _check_like(self, other: Any, argument: str) -> pd.DataFrame:
        columns = set(self._frame.columns)
        if not isinstance(other, pd.DataFrame) or other.empty or columns - set(other.columns):
            raise InputError(f"{argument} must be a DataFrame with rows, and the table's columns.")
        return other


def _dense(cells: pd.Series) -> pd.Series:
    """A sparse column cannot be written to."""
    return cells.sparse.to_dense() if isinstance(cells.dtype, pd.SparseDtype) else cells


def _typed(cells: Any, dtype: Any) -> Any:
    """What makes a column of this dtype in a frame. Bare objects would be taken for strings."""
    is_plain = cells.dtype.name != "object" and not isinstance(dtype, pd.SparseDtype)
    return cells if is_plain else pd.Series(cells, dtype=dtype)


def _warn_of_a_total(frame: pd.DataFrame) -> None:
    if (row := find_total(frame, [frame.index.tolist()])) is not None:
        warnings.warn(
            f"The row {frame.index[row]!r} looks like a total of the others. It is attacked like "
            "them, and stretches the columns' ranges. Drop it, unless it is data.",
            stacklevel=2,
        )
