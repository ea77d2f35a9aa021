"""What `minimize` returns."""

import dataclasses
import math
from typing import Literal

import numpy as np

from zo_l2l_jax.core.optimizer import PyTree

StopReason = Literal[
    "converged", "max_evals", "target", "callback", "interrupted", "error", "diverged"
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
}


@dataclasses.dataclass(frozen=True)
class MinimizeResult:
    """The best point of a run, and how the run went.

    Attributes:
      x: the best point evaluated, in the form in which the objective received it. If
        `is_noisy`, the point that the optimizer's model favours, rather than the luckiest draw.
      fun: the value that it gave. Infinite only while no evaluation has given a finite one.
      nfev: the evaluations made.
      nit: the batches of points that they came in.
      num_nonfinite: how many evaluations gave NaN or an infinity.
      stop_reason: why the run stopped, or None in a callback.
      is_noisy: whether the optimizer has found noise in the values.
      history: the lowest value so far after each evaluation, as a read-only array.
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

    @property
    def message(self) -> str:
        """`stop_reason` as a sentence."""
        return _MESSAGES[self.stop_reason]
