"""The two ways to repeat a step: inside a compiled program, or from Python."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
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


@dataclasses.dataclass
class _Waiting:
    """A job that has asked for a batch."""

    job: Job
    advance: Callable[..., Any]
    run: Run
    batch: Any
    device: Any  # The caller's default, which a thread does not inherit.

    def take(self, answers: Any) -> tuple[Any, bool]:
        """Takes a step, and returns its report and whether the job still runs."""
        with jax.default_device(self.device):
            advanced = self.advance(self.job, self.run, self.batch, answers)
        self.batch, self.run, report, is_running = advanced
        return report, bool(is_running)


def host_loop(
    jobs: Iterable[tuple[Any, Job]],
    answer: Callable[[dict[Any, Any]], list[Any]],
    width: int = 1,
    overlap: bool = False,
    hastily: bool = False,
    in_place: bool = False,
    start: Callable[[Any], Run] | None = None,
) -> Iterator[Progress]:
    """Compiles only the optimizers' steps, and has Python answer their batches.

    Args:
      jobs: names and jobs, which must be pytrees. The next is taken when a place is free.
      answer: gets the batches of a group of jobs by name, and returns their answers in order.
      width: how many jobs a group has.
      overlap: whether two groups take turns, one stepping in a thread while the other is answered.
      hastily: for a run so short that compiling would take longer than its steps.
      in_place: whether a step may overwrite the last one's run, which spares copying a large state.
        Only a job's last run may then be read.
      start: gives a job's first run in place of its own `start`, and is called from Python. It
        suits a run that first takes in data of any size.
    """
    jobs, device = iter(jobs), jax.config.jax_default_device  # type: ignore[attr-defined]
    groups: list[dict[Any, _Waiting]] = [{} for _ in range(1 + overlap)]
    outcomes: dict[Any, Callable[[], tuple[Any, bool]]] = {}
    with ThreadPoolExecutor(1) as thread:
        for group in itertools.cycle(groups):
            for name, each in list(group.items()):
                report, is_running = outcomes.pop(name)()
                if not is_running:
                    del group[name]
                yield Progress(name, each.run, report, is_running)
            while len(group) < width and (entry := next(jobs, None)):
                name, job = entry[0], jax.device_put(entry[1])
                first = start(job) if start else None
                batch, run, is_running = compiled(begin, job, hastily=hastily)(job, first)
                if is_running:
                    advance = compiled(
                        _advance, job, hastily=hastily, donate=(1,) if in_place else ()
                    )
                    group[name] = _Waiting(job, advance, run, batch, device)
            if not any(groups):
                return
            answers = answer({name: each.batch for name, each in group.items()}) if group else []
            for (name, each), answered in zip(group.items(), answers, strict=True):
                take = functools.partial(each.take, answered)
                outcomes[name] = thread.submit(take).result if overlap else take


def begin(job: Job, run: Run | None = None) -> tuple[Any, Run, Any]:
    """The first batch, the run that waits for its answers, and whether it is to be answered."""
    run = job.start() if run is None else run
    return *ask(job, run), job.is_running(run)


def _advance(job: Job, run: Run, batch: Any, answers: Any) -> tuple[Any, Run, Any, Any]:
    """The end of one step and the start of the next, so that a step costs one call."""
    run, report = tell(job, run, batch, answers)
    return *ask(job, run), report, job.is_running(run)
