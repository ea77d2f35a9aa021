"""What `minimize` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.minimization.records.table import Table

StopReason = Literal[
    "converged",
    "max_evals",
    "target",
    "callback",
    "interrupted",
    "error",
    "diverged",
    "exhausted",
    "max_time",
]

_MESSAGES = {
    None: "The run is in progress.",
    "converged": "The search has converged: new starts led back to the same minimum.",
    "max_evals": "The budget of evaluations is spent.",
    "target": "The target value was reached.",
    "callback": "The callback asked to stop.",
    "interrupted": "The run was interrupted from the keyboard.",
    "error": "An exception ended the run.",
    "diverged": "The optimizer's next points are not finite. Lower its learning rate.",
    "exhausted": "Every point has been evaluated.",
    "max_time": "The time is up.",
}


@dataclasses.dataclass(frozen=True)
class MinimizeResult:
    """The best point of a run, and how the run went.

    Attributes:
      x: the best feasible point, or else the least violating, as the objective received it. If
        `is_noisy`, the point that the optimizer's model favours, rather than the luckiest draw.
      fun: the value that it gave. Infinite only while no evaluation has given a finite one.
      nfev: the evaluations made.
      nit: the batches of points that they came in.
      num_nonfinite: how many evaluations gave NaN or an infinity, or failed with an error.
      stop_reason: why the run stopped, or None in a callback.
      is_noisy: whether the optimizer has found noise in the values.
      history: the lowest feasible value so far after each evaluation, as a read-only array.
      violation: by how much `x` misses the worst of the constraints, or 0.
      is_feasible: whether that is within `constraint_tol`.
    """

    x: PyTree
    fun: float = math.inf
    nfev: int = 0
    nit: int = 0
    num_nonfinite: int = 0
    stop_reason: StopReason | None = None
    is_noisy: bool = False
    history: np.ndarray = dataclasses.field(
        default_factory=lambda: np.empty(0), compare=False, repr=False
    )
    violation: float = dataclasses.field(default=0.0, kw_only=True)
    is_feasible: bool = dataclasses.field(default=True, kw_only=True)
    _table: Table = dataclasses.field(default=None, compare=False, repr=False, kw_only=True)  # type: ignore[assignment]

    @property
    def success(self) -> bool:
        """Whether `x` is feasible, and neither an error, Ctrl-C nor divergence ended the run."""
        return self.is_feasible and self.stop_reason not in ("error", "interrupted", "diverged")

    @property
    def message(self) -> str:
        """`stop_reason` as a sentence, and a second one if no point is feasible."""
        message = _MESSAGES[self.stop_reason]
        if self.is_feasible or self.fun == math.inf:
            return message
        return (
            f"No feasible point was found: the least violation is {self.violation:.3g}. {message}"
        )

    @property
    def names(self) -> Sequence[str]:
        """The name of each variable, in the order of the flattened `x0`."""
        return self._table.form.names

    @property
    def points(self) -> PyTree:
        """Every point evaluated: like `x`, with a leading axis. None if they exceed 256 MB."""
        form, rows = self._table.form, self._table.points
        return None if rows is None else form.label(form.present(form.tree(rows)))

    @property
    def values(self) -> np.ndarray:
        """The value at each of the `points`, or NaN where the evaluation failed."""
        return self._table.values

    @property
    def violations(self) -> np.ndarray:
        """The violation at each of the `points`, or NaN where the evaluation failed."""
        table = self._table
        return abs(0 * table.values) if table.violations is None else table.violations

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each evaluation.

        Its columns are the variables, "value" and, if there are any, "violation" and "error".
        """
        return self._table.to_frame()

    def plot(self, variables: Sequence[str] | None = None) -> Any:
        """A matplotlib figure of the values against the evaluations, and against each variable.

        Args:
          variables: the `names` of those to show. By default the first twelve.
        """
        from zo_l2l_jax.minimization.records.plot import plot

        return plot(self._table, self.history, variables)
