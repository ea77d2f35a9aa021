"""One step of any optimizer: ask, pose the queries, answer them, judge the answers, tell."""

from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.optimizer import PyTree


class Run(NamedTuple):
    """All that changes from step to step."""

    state: Any  # The optimizer's.
    record: Any = None  # The job's, such as the best point so far.
    steps: Any = np.int32(0)


class Job:
    """What an optimizer is put to work on. Every method is pure; override those that differ."""

    optimizer: Any  # An `Optimizer`, as a field or a property.

    def start(self) -> Run:
        """The run before its first step."""
        raise NotImplementedError

    def pose(self, run: Run, points: PyTree) -> Any:
        """Turns the optimizer's points into the batch that is to be answered."""
        return points

    def answer(self, run: Run, batch: Any) -> Any:
        """Evaluates the batch in a compiled loop. The host loop calls Python in its place."""
        raise NotImplementedError

    def judge(self, run: Run, batch: Any, answers: Any) -> tuple[Any, Any, Any]:
        """Returns what to tell the optimizer, the new record, and a report on this step."""
        return answers, run.record, None

    def review(self, before: Run, after: Run, report: Any) -> Any:
        """Completes the report, once the optimizer has been told."""
        return report

    def is_running(self, run: Run) -> Any:
        """Whether to take another step. A plain `True` means that the job never stops early."""
        return True


def full_precision() -> Any:
    """A context, or a decorator. Accelerators otherwise round products to a few bits."""
    return jax.default_matmul_precision("highest")


def ask(job: Job, run: Run) -> tuple[Any, Run]:
    """The first half of a step: returns the batch, and the run that waits for its answers."""
    with full_precision():
        points, state = job.optimizer.ask(run.state)
        run = run._replace(state=state)
        return job.pose(run, points), run


def tell(job: Job, run: Run, batch: Any, answers: Any) -> tuple[Run, Any]:
    """The second half of a step: returns the next run, and the report."""
    with full_precision():
        feedback, record, report = job.judge(run, batch, answers)
        after = Run(job.optimizer.tell(run.state, feedback), record, run.steps + 1)
        return after, job.review(run, after, report)


def step(job: Job, run: Run) -> tuple[Run, Any]:
    """A whole step, for a job that JAX can answer."""
    batch, run = ask(job, run)
    with full_precision():
        answers = job.answer(run, batch)
    return tell(job, run, batch, answers)
