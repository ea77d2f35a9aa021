"""What `minimize` returns."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax

from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.values import keep_best, namespace

StopReason = Literal["max_evals", "target", "callback", "interrupted", "error", "diverged"]

_MESSAGES = {
    None: "The run is in progress.",
    "max_evals": "The budget of evaluations is spent.",
    "target": "The target value was reached.",
    "callback": "The callback asked to stop.",
    "interrupted": "The run was interrupted from the keyboard.",
    "error": "An exception ended the run.",
    "diverged": "The optimizer's next points are not finite. Lower its learning rate.",
}


@dataclasses.dataclass(frozen=True)
class MinimizeResult:
    """The best point of a run, and how the run went.

    Attributes:
      x: the best point evaluated, in the form in which the objective received it.
      fun: its value. Infinite only while no evaluation has given a finite one.
      nfev: the evaluations made.
      nit: the batches of points that they came in.
      num_nonfinite: how many evaluations gave NaN or an infinity.
      stop_reason: why the run stopped, or None in a callback.
    """

    x: PyTree
    fun: float = math.inf
    nfev: int = 0
    nit: int = 0
    num_nonfinite: int = 0
    stop_reason: StopReason | None = None

    @property
    def message(self) -> str:
        """`stop_reason` as a sentence."""
        return _MESSAGES[self.stop_reason]


class Tally(NamedTuple):
    """The best point so far, its value, and the count of non-finite ones, in NumPy or JAX."""

    x: PyTree
    fun: Any
    num_nonfinite: Any

    def counting(self, points: PyTree, values: Any) -> "Tally":
        missing = (~namespace(values).isfinite(values)).sum(dtype="int32")
        return Tally(*keep_best(self.x, self.fun, points, values), self.num_nonfinite + missing)

    def as_result(self, nfev: int, nit: int) -> MinimizeResult:
        x = jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf[()], self.x)
        return MinimizeResult(x, float(self.fun), nfev, nit, int(self.num_nonfinite))
