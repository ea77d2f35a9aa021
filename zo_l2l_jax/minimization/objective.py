"""The user's function and constraints: how they are called, and what their answers come to."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.outcome import Outcome, violations
from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.minimization.constraints import Constraints, as_vector
from zo_l2l_jax.minimization.form import Form
from zo_l2l_jax.minimization.reading import Answer, Reader


class Evaluation(NamedTuple):
    """One point and what became of it. `Objective.assess` fills in the last three fields.

    Attributes:
      x: the point, as a row of numbers.
      answer: what was returned there, or None if that was not finite or there was an error.
      error: the message of that error.
      value: the number to minimize.
      constraints: the vector of all constraints.
      violation: by how much the worst of them is missed.
    """

    x: np.ndarray
    answer: Answer | None = None
    error: str | None = None
    value: float = math.nan
    constraints: Any = math.nan
    violation: float = math.nan

    @property
    def output(self) -> Any:
        return math.nan if self.answer is None else self.answer.output


def read_answer(returned: Any, reader: Reader, batch: tuple[int, ...] = ()) -> Answer:
    """What `fun` has returned. The functions of `constraints=` are still to be added."""
    value, *parts = returned if isinstance(returned, Outcome) else Outcome(returned)
    constraints, equalities = (
        np.empty((*batch, 0)) if part is None else as_vector(part, batch) for part in parts
    )
    return Answer(reader.read(value, batch), constraints, equalities)


@dataclasses.dataclass(frozen=True)
class Objective:
    """`key` is None unless `fun` takes a PRNG key after the point."""

    fun: Callable[..., Any]
    form: Form
    reader: Reader
    constraints: Constraints
    batched: bool
    key: jax.Array | None

    def arguments(self, x: PyTree, index: Any) -> tuple[Any, ...]:
        """The arguments of the call that begins with evaluation number `index`."""
        return (x,) if self.key is None else (x, jax.random.fold_in(self.key, index))

    def assess(self, evaluation: Evaluation) -> Evaluation:
        x, answer, error = evaluation[:3]
        if answer is None or not answer.is_finite:
            return Evaluation(x, None, error)
        self.reader.expect(np.shape(answer.output))
        self.constraints.expect(answer)
        value, rows = float(self.reader.values(answer.output)), self.constraints.rows(x, answer)
        violation = violations(rows, self.constraints.is_equality).max() if len(rows) else 0.0
        if not math.isfinite(value + 0 * violation):  # Finite numbers can still overflow.
            return Evaluation(x, None, error)
        return Evaluation(x, answer, error, value, rows, float(violation))

    def stacked(self, evaluations: list[Evaluation]) -> tuple[np.ndarray, np.ndarray]:
        """Their outputs and their constraints, with rows of NaN for failures."""
        outputs = np.empty((len(evaluations), *self.reader.shape))
        constraints = np.empty((len(evaluations), len(self.constraints.is_equality)))
        for row, each in enumerate(evaluations):
            outputs[row], constraints[row] = each.output, each.constraints
        return outputs, constraints
