"""The two ways to repeat a step: inside a compiled program, or from Python."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.step import Job, Run, ask, step, tell


def compiled_loop(job: Job, run: Run, max_steps: int) -> tuple[Run, Any]:
    """Takes steps while the job runs, and at most `max_steps`. Call it under `jit`.

    A job that never stops early runs as a `scan`, and can be differentiated. For one that does,
    and reports nothing, `max_steps` may be traced.

    Returns:
      The last run, and the stacked reports. Those of steps that were not taken are zero.
    """
    if job.is_running(run) is True:
        return jax.lax.scan(lambda run, _: step(job, run), run, length=max_steps)

    traced_once = jax.jit(functools.partial(step, job))
    run = jax.tree.map(jnp.asarray, run)
    first = run.steps

    def goes_on(carry: tuple[Run, Any]) -> jax.Array:
        return job.is_running(carry[0]) & (carry[0].steps - first < max_steps)

    def body(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, reports = carry
        after, report = traced_once(run)
        index = run.steps - first
        return after, jax.tree.map(lambda rows, row: rows.at[index].set(row), reports, report)

    _, report = traced_once.eval_shape(run)
    blank = jax.tree.map(lambda leaf: jnp.zeros((max_steps, *leaf.shape), leaf.dtype), report)
    return jax.lax.while_loop(goes_on, body, (run, blank))


class Progress(NamedTuple):
    """What the host loop yields after a step of one job."""

    name: Any
    run: Run
    report: Any
    is_running: bool


class _Waiting(NamedTuple):
    """A job that has asked for a batch."""

    job: Job
    advance: Callable[..., Any]
    run: Run
    batch: Any


def host_loop(
    jobs: Iterable[tuple[Any, Job]], answer: Callable[[dict[Any, Any]], list[Any]], width: int = 1
) -> Iterator[Progress]:
    """Compiles only the optimizers' steps, and has Python answer their batches.

    Args:
      jobs: names and jobs, which must be pytrees. The next is taken when a place is free.
      answer: gets the batches of all running jobs by name, and returns their answers in order.
      width: how many jobs run side by side.
    """
    jobs, waiting = iter(jobs), dict[Any, _Waiting]()
    while True:
        while len(waiting) < width and (entry := next(jobs, None)):
            name, job = entry[0], jax.device_put(entry[1])
            batch, run, is_running = compiled(begin, job)(job)
            if is_running:
                waiting[name] = _Waiting(job, compiled(_advance, job), run, batch)
        if not waiting:
            return
        answers = answer({name: each.batch for name, each in waiting.items()})
        # All steps are under way before the first is waited for.
        advanced = [
            (name, each, each.advance(each.job, each.run, each.batch, answered))
            for (name, each), answered in zip(waiting.items(), answers, strict=True)
        ]
        for name, each, (batch, run, report, is_running) in advanced:
            waiting[name] = each._replace(run=run, batch=batch)
            if not is_running:
                del waiting[name]
            yield Progress(name, run, report, name in waiting)


def begin(job: Job) -> tuple[Any, Run, Any]:
    """The first batch, the run that waits for its answers, and whether it is to be answered."""
    run = job.start()
    return *ask(job, run), job.is_running(run)


def _advance(job: Job, run: Run, batch: Any, answers: Any) -> tuple[Any, Run, Any, Any]:
    """The end of one step and the start of the next, so that a step costs one call."""
    run, report = tell(job, run, batch, answers)
    return *ask(job, run), report, job.is_running(run)
