"""A DataFrame as a batch of vectors. Decoding copies each row, and changes only what has moved."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.tables import one_hot
from zo_l2l_jax.inputs.tables.columns import Categories, Kind, describe, under_rule
from zo_l2l_jax.inputs.tables.derived import Derived
from zo_l2l_jax.inputs.tables.domain import MISSING, TableDomain
from zo_l2l_jax.inputs.tables.rules import DIRECTIONS, Rule, read_rules
from zo_l2l_jax.inputs.tables.totals import find_total

_MOST_ROWS = 2**24  # float32 holds so many row numbers exactly.
_WIDEST_COSTS = 1000  # At this ratio, float32 still finds a thousandth of the cheapest range.


class _Feature(NamedTuple):
    """A column, or a one-hot group, that the search moves."""

    cells: Any
    kind: Kind
    rule: Rule


class Table:
    """See `attack` for the arguments.

    Attributes:
      codes: a vector for each row.
      starts: the same for the user's starts, or None.
      domain: the valid vectors.
    """

    def __init__(
        self, frame: pd.DataFrame, bounds: Any, fixed: Any, starts: Any, rules: Any = None
    ) -> None:
        if frame.empty or len(frame) > _MOST_ROWS or not frame.columns.is_unique:
            raise InputError(
                f"A table needs 1 to {_MOST_ROWS:,} rows, and columns of unique names."
            )
        self._frame, self._rules = frame, read_rules(rules)
        self._cells = {name: _dense(cells) for name, cells in frame.items()}
        _warn_of_a_total(frame)
        fixed = list(fixed) if types.is_list_like(fixed) else [] if fixed is None else [fixed]
        free = self._free_names(fixed, bounds if isinstance(bounds, Mapping) else {})
        functions = {name: rule.derive for name, rule in self._rules.items() if rule.derive}
        self._derived = [
            Derived(name, function, frame, hidden=list(functions)[i:])
            for i, (name, function) in enumerate(functions.items())
        ]
        examples = [] if starts is None else [self._check_like(starts, "starts")]
        if isinstance(bounds, pd.DataFrame):
            examples, bounds = [*examples, self._check_like(bounds, "bounds")], None
        ranges = self._ranges(bounds)
        self._features: dict[Any, _Feature] = {}
        for name in free:
            cells, *others = (self._column(each, name) for each in (frame, *examples))
            if (kind := describe(cells, others, ranges.get(name))) is not None:
                rule = self._rules.get(name, Rule())
                self._features[name] = _Feature(cells.array, under_rule(kind, cells, rule), rule)
        if not self._features:
            raise InputError(
                "No column can change: each is fixed or has one value. Set bounds= to a larger "
                "table, such as the training data, or to {column: (low, high)}."
            )
        self._tops = self._for_each_value(self._relative_costs(), last=1)
        self.codes = self._encode(frame)
        self.starts = None if starts is None else self._encode(starts)
        self.domain = self._domain()

    @property
    def is_numeric(self) -> bool:
        return all(map(types.is_numeric_dtype, self._frame.dtypes))

    def decode(self, codes: np.ndarray) -> pd.DataFrame:
        """A frame with the table's columns and dtypes, and the index of the rows it comes from.

        A row for which a derived column has no value cannot exist, and is left as it was.
        """
        rows = np.rint(codes[:, -1] * _MOST_ROWS).astype(int)
        columns = {name: cells.array.take(rows) for name, cells in self._cells.items()}
        is_changed = np.zeros(len(rows), bool)
        for name, moved, values in self._moves(codes, rows):
            columns[name][moved] = pd.Series(values, dtype=columns[name].dtype).array
            is_changed[moved] = True
        for derived in self._derived if is_changed.any() else ():
            is_lost = derived.update(columns[derived.name], self._assemble(columns, rows), rows)
            for name, cells in self._cells.items() if is_lost.any() else ():
                columns[name][is_lost] = cells.array.take(rows[is_lost])
        return self._assemble(columns, rows)

    def list_changes(self, codes: np.ndarray) -> pd.DataFrame:
        """One row for each cell that differs from the table's."""
        after, rows = self.decode(codes), np.arange(len(codes))
        places = {name: moved for name, moved, _ in self._moves(codes, rows)}
        changed = np.flatnonzero((codes != self.codes).any(axis=1))
        places |= {derived.name: changed for derived in self._derived}
        cells = [
            (row, name, self._cells[name].iat[row], after[name].iat[row])
            for name in self._cells
            for row in places.get(name, ())
        ]
        cells.sort(key=lambda cell: cell[0])
        changes = [
            (after.index[row], name, old, new) for row, name, old, new in cells if _differ(old, new)
        ]
        return pd.DataFrame(changes, columns=["row", "column", "old", "new"], dtype=object)

    def _assemble(self, columns: dict[Any, Any], rows: np.ndarray) -> pd.DataFrame:
        typed = enumerate(zip(columns.values(), self._frame.dtypes, strict=True))
        frame = pd.DataFrame({i: _typed(cells, dtype) for i, (cells, dtype) in typed}, copy=False)
        frame.index, frame.columns = self._frame.index[rows], self._frame.columns
        return frame

    def _moves(self, codes: np.ndarray, rows: np.ndarray) -> Iterator[tuple[Any, Any, np.ndarray]]:
        """For each column in which `codes` differ from `rows`: its name, where, and the values."""
        start, own, codes = 0, self.codes[rows] / self._tops, codes / self._tops
        for name, (cells, kind, rule) in self._features.items():
            part = slice(start, start := start + kind.width)
            (moved,) = np.nonzero((codes[:, part] != own[:, part]).any(axis=1))
            if len(moved):
                values = kind.decode(codes[moved, part], own[moved, part], cells.take(rows[moved]))
                columns = one_hot.columns(values, rule) if rule.one_hot else [(name, values)]
                yield from ((column, moved, each) for column, each in columns)

    def _column(self, frame: pd.DataFrame, name: Any) -> pd.Series:
        rule = self._rules.get(name, Rule())
        return one_hot.categories(frame, rule).rename(name) if rule.one_hot else _dense(frame[name])

    def _encode(self, frame: pd.DataFrame) -> np.ndarray:
        numbers = np.arange(len(frame), dtype=np.float32)[:, None] / _MOST_ROWS
        parts = [
            each.kind.encode(self._column(frame, name)) for name, each in self._features.items()
        ]
        codes = np.hstack([*parts, numbers])
        return np.where(codes == MISSING, MISSING, codes * self._tops)

    def _domain(self) -> TableDomain:
        _, kinds, rules = zip(*self._features.values(), strict=True)
        steps = self._for_each_value([kind.steps for kind in kinds], last=0)
        groups = [i if isinstance(kind, Categories) else -1 for i, kind in enumerate(kinds)]
        return TableDomain(
            low=np.zeros_like(steps),
            high=np.ones_like(steps),
            dtype=np.dtype(np.float32),
            channels_first=False,
            groups=self._for_each_value(groups, last=-1).astype(np.int32),
            costs=self._for_each_value([rule.cost for rule in rules], last=0),
            strides=self._tops / np.where(steps > 0, steps, np.inf),
            directions=self._for_each_value([DIRECTIONS[rule.direction] for rule in rules], last=0),
        )

    def _for_each_value(self, per_feature: Any, last: float) -> np.ndarray:
        """`last` is for the value that numbers the row."""
        widths = [each.kind.width for each in self._features.values()]
        return np.repeat([*per_feature, last], [*widths, 1]).astype(np.float32)

    def _relative_costs(self) -> np.ndarray:
        costs = np.array([each.rule.cost for each in self._features.values()], np.float32)
        if costs.max() > _WIDEST_COSTS * costs.min():
            dearest = list(self._features)[costs.argmax()]
            raise InputError(
                f"{dearest!r} costs over {_WIDEST_COSTS:,} times as much as the cheapest column. "
                "Bring the costs closer, or name it as fixed."
            )
        return costs / costs.max()

    def _free_names(self, fixed: list[Any], ranges: Mapping[Any, Any]) -> list[Any]:
        """The columns and one-hot groups that the search may move. The other columns follow."""
        groups = {name: rule for name, rule in self._rules.items() if rule.one_hot}
        self._check_names((name for name in fixed if name not in groups), "fixed")
        self._check_names((name for name in self._rules if name not in groups), "rules")
        led = {name: "is derived" for name, rule in self._rules.items() if rule.derive}
        for name, rule in groups.items():
            self._check_names(rule.one_hot, f"The one-hot group {name!r}")
            one_hot.check(self._frame, name, rule)
            if set(rule.one_hot) <= set(fixed):
                fixed = [name, *(each for each in fixed if each not in rule.one_hot)]
            led |= dict.fromkeys(rule.one_hot, f"belongs to the one-hot group {name!r}")
        for argument, names in (("fixed", fixed), ("bounds", ranges)):
            if clashes := [name for name in names if name in led]:
                raise InputError(
                    f"{argument} names {clashes[0]!r}, which {led[clashes[0]]} and so follows "
                    f"other columns. Leave it out of {argument}."
                )
        return [name for name in (*self._cells, *groups) if name not in fixed and name not in led]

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


def _differ(old: Any, new: Any) -> bool:
    is_missing = [pd.isna(cell) is True for cell in (old, new)]
    return not all(is_missing) if any(is_missing) else old != new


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
