"""Every evaluation of a run, as the result shows them."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.minimization.form import Form

# The columns that a table or a journal has beside those of the variables.
RESERVED = frozenset(
    {"journal", "evaluation", "stage", "value", "violation", "error", "seconds", "check"}
    | {"residuals", "constraints", "equalities", "functions", "variables", "layout", "leg"}
)


class Table(NamedTuple):
    """Its arrays are read-only, and have a row for each evaluation.

    Attributes:
      form: that of a point.
      is_log: which variables were searched in logarithms.
      tol: the violation up to which a point is feasible.
      points: rows of numbers, or None if they were too many to keep.
      values: NaN for a failure.
      violations: None without constraints.
      errors: the messages of failures, by their rows.
    """

    form: Form
    is_log: PyTree
    tol: float
    points: np.ndarray | None
    values: np.ndarray
    violations: np.ndarray | None
    errors: dict[int, str]

    def to_frame(self) -> Any:
        try:
            import pandas as pd
        except ImportError:
            raise ImportError(
                "A DataFrame needs pandas: pip install 'zo-l2l-jax[tables]'"
            ) from None

        columns: dict[str, Any] = {}
        if self.points is not None:
            named = zip(headings(self.form.names), self.form.columns(self.points), strict=True)
            columns = {name: pd.Series(column, dtype=column.dtype) for name, column in named}
        columns["value"] = self.values
        if self.violations is not None:
            columns["violation"] = self.violations
        if self.errors:
            columns["error"] = [self.errors.get(row) for row in range(len(self.values))]
        return pd.DataFrame(columns).rename_axis("evaluation")


def headings(names: Sequence[str]) -> list[str]:
    """The variables' columns. A name that is taken gets a prefix, and a repeated one its place."""
    names = ["x." + name if name in RESERVED else name for name in names]
    counts = collections.Counter(names)
    return [name + f" #{place}" * (counts[name] > 1) for place, name in enumerate(names)]
