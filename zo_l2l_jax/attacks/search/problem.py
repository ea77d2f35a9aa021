"""What goes into the search on one input, and what comes out."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.attacks.search.findings import Findings
from zo_l2l_jax.attacks.setup.screening import Sample


class Problem(NamedTuple):
    """All that the compiled steps know of one correctly classified input."""

    index: Any  # In the whole data set. It picks the random stream.
    image: Any  # In the user's form.
    aim: Any  # The code of the class to leave or, in a targeted attack, to reach.
    column: Any  # Where that class's score is.
    scores: Any
    are_probabilities: Any
    least_radius: Any = np.float32(0)
    noise: Any = np.float32(0)  # How far the logits of one image differ between queries.
    num_steps: Any = np.int32(0)
    cautious_steps: Any = np.int32(0)  # So many leave enough queries to check a random model.
    flat_limit: Any = np.int32(-1)  # The step at which mostly flat scores give way to labels.
    # The first and the last step at which scores that contradict the decision do.
    contradiction_steps: Any = (np.int32(-1), np.int32(-1))
    starts: Any = None  # Unit images that may fool the model.

    def needs_labels(self, steps: Any, findings: Findings) -> Any:
        are_flat = (steps == self.flat_limit) & (2 * findings.flat_steps > steps)
        first, last = self.contradiction_steps
        return are_flat | (findings.has_contradiction & (first <= steps) & (steps <= last))


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """An input that waits for a search, with what any earlier search on it has left.

    Attributes:
      start: a unit image for a search by labels to try first.
      problem: None until the search has planned it.
      noise: how far two answers for the input differed; None unless that was tried.
      doubt: why a candidate was rejected, if one was.
      gradient_steps: those along the model's own gradients, if they found no candidate.
    """

    sample: Sample
    start: np.ndarray | None = None
    problem: Problem = None  # type: ignore[assignment]
    noise: float | None = None
    doubt: str = ""
    gradient_steps: int = 0


class Outcome(NamedTuple):
    """`trail` has a row for each step: each query's distortion if it fooled the model, else inf."""

    task: Task
    findings: Findings
    trail: np.ndarray
    step_cost: int
