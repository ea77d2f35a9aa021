"""Takes tasks through their searches, with the model outside or inside the compiled program."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.search.findings import Findings
from zo_l2l_jax.attacks.search.job import AttackJob, Batch
from zo_l2l_jax.attacks.search.problem import Outcome, Problem, Task
from zo_l2l_jax.core import parallel
from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.loops import compiled_loop, host_loop

_SINGLE_POINTS_A_CALL = 16  # About a step of the other optimizers, so calls cost alike.
_LEAST_CAPACITY = 256  # Steps. More are rounded up to a power of 2, so budgets share programs.
_BLOCKS_AT_ONCE = 2  # On one CPU device, whose threads a single search cannot keep busy.
_VALUES_PER_CHUNK = 250_000  # By default, a device attacks no more image values side by side.
_IMAGES_PER_DEVICE = 8  # In a block. Their searches differ in length, which evens out over a few.


class HostRunner:
    """Calls the model with NumPy arrays, gathering the queries of `chunk_size` images.

    `step_cost` is the queries that a step costs its image.
    """

    def __init__(self, job: AttackJob, oracle: Oracle, chunk_size: int | None) -> None:
        self._job, self._oracle, size = job, oracle, job.given.num_points
        usual = oracle.single_cost if oracle.single_cost > 1 else _SINGLE_POINTS_A_CALL
        self._width = chunk_size or (usual if size == 1 else 1)
        self.step_cost = oracle.model.cost(size) if self._width == 1 else size

    def run(self, tasks: Iterable[Task], max_steps: int) -> Iterator[Outcome]:
        trails: dict[Task, list[np.ndarray]] = {}
        jobs = ((task, self._job.on(task.problem)) for task in tasks)
        # A JAX model is quick and free, so it pays to have two images' steps overlap.
        overlap = self._oracle.model.returns_jax_arrays
        steps = host_loop(jobs, self._answer, self._width, overlap, in_place=True)
        for task, run, report, is_running in steps:
            trails.setdefault(task, []).append(np.array(report))
            if not is_running:
                trail = np.stack(trails.pop(task))
                yield Outcome(task, jax.device_get(run.record), trail, self.step_cost)

    def _answer(self, batches: dict[Task, Batch]) -> list[np.ndarray]:
        from_unit = self._job.domain.from_unit
        images = {
            task.sample.position: from_unit(np.asarray(batch.queries), task.sample.image)
            for task, batch in batches.items()
        }
        return self._oracle.ask_together(images, self.step_cost)


class CompiledRunner:
    """Spreads blocks of images over the devices. `step_cost` is as for `HostRunner`."""

    def __init__(self, job: AttackJob, oracle: Oracle, chunk_size: int | None) -> None:
        self._job, self._oracle, devices = job, oracle, jax.device_count()
        fitting = max(1, _VALUES_PER_CHUNK // job.domain.low.size)
        usual = min(parallel.default_chunk_size(), fitting)
        self._chunk_size = min(chunk_size or usual, -(-len(oracle.queries) // devices))
        takes_turns = self._chunk_size == 1 and devices > 1
        share = min(_IMAGES_PER_DEVICE, fitting) if takes_turns else self._chunk_size
        # The place in a block of each of its tasks: they are dealt to the devices in turn.
        self._places = np.arange(devices * share).reshape(devices, share).T.ravel()
        self.step_cost = oracle.model.cost(job.given.num_points)

    def run(self, tasks: Iterable[Task], max_steps: int) -> Iterator[Outcome]:
        tasks, started = iter(tasks), collections.deque[tuple[list[Task], Future]]()
        is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
        threads = ThreadPoolExecutor(_BLOCKS_AT_ONCE)
        try:
            while block := list(itertools.islice(tasks, len(self._places))):
                search = self._search([task.problem for task in block], max_steps)
                started.append((block, threads.submit(search)))
                if len(started) >= (_BLOCKS_AT_ONCE if is_one_cpu else 1):
                    yield from self._outcomes(*started.popleft())
            for entry in started:
                yield from self._outcomes(*entry)
        finally:
            threads.shutdown(wait=False)

    def _outcomes(self, block: list[Task], search: Future) -> Iterator[Outcome]:
        steps, findings, trails = search.result()
        places, costs = dict(zip(block, self._places, strict=False)), steps * self.step_cost
        # The images of a chunk all take as many steps as its longest search.
        num_rows = int(costs.reshape(-1, self._chunk_size).max(axis=1).sum()) * self._chunk_size
        self._oracle.charge({t.sample.position: int(costs[p]) for t, p in places.items()}, num_rows)
        for task, place in places.items():
            own = jax.tree.map(lambda leaf, place=place: leaf[place], findings)
            yield Outcome(task, own, trails[place, : steps[place]], self.step_cost)

    def _search(self, problems: list[Problem], max_steps: int) -> Callable[[], Any]:
        """Traces and compiles in the caller's thread, which has the user's JAX settings."""
        # Problems of no steps fill the block, which saves compiling for a second shape.
        idle = problems[0]._replace(num_steps=np.int32(0), cautious_steps=np.int32(0))
        problems = problems + [idle] * (len(self._places) - len(problems))
        order = np.argsort(self._places)
        block = jax.tree.map(lambda *leaves: np.stack(leaves)[order], *problems)
        shape = (self._job.given.num_points, *idle.image.shape)
        job = dataclasses.replace(
            self._job, model=self._oracle.model.traced(shape, idle.image.dtype)
        )
        capacity = max(_LEAST_CAPACITY, 1 << (max_steps - 1).bit_length())
        sizes: dict[str, Any] = {"max_steps": capacity, "chunk_size": self._chunk_size}
        program = compiled(search_all, (job, block), **sizes).lower(job, block).compile()
        return lambda: parallel.fetch(program(job, block))


def search_all(
    job: AttackJob, problems: Problem, max_steps: int, chunk_size: int
) -> tuple[jax.Array, Findings, jax.Array]:
    """The compiled program: each problem's steps, findings and trail."""

    def search(job: AttackJob, problem: Problem) -> tuple[jax.Array, Findings, jax.Array]:
        job = job.on(problem)
        run, trail = compiled_loop(job, job.start(), max_steps)
        return run.steps, run.record, trail

    return parallel.map_over_devices(search, job, problems, chunk_size=chunk_size, gather=False)
