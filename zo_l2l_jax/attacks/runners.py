"""Taking cases through their searches, with the model outside or inside the compiled program."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.attacks.findings import Findings
from zo_l2l_jax.attacks.goal import Problem
from zo_l2l_jax.attacks.job import Attack, Batch
from zo_l2l_jax.core import parallel
from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.loops import compiled_loop, host_loop
from zo_l2l_jax.models.model import Model

# A case, its findings, and each query's distortion if it was adversarial, in one row a step.
Outcome = tuple[Case, Findings, np.ndarray]

_SINGLE_POINTS_A_CALL = 16
_BLOCKS_AT_ONCE = 2  # On one CPU device, whose threads a single search cannot keep busy.
_VALUES_PER_CHUNK = 250_000  # By default, a device attacks no more image values side by side.
_IMAGES_PER_DEVICE = 8  # In a block. Their searches differ in length, which evens out over a few.


class HostRunner:
    """Calls the model with NumPy arrays, gathering the queries of `chunk_size` images.

    Attributes:
      step_cost: the queries that a step costs its image.
      idle_rows: the rows that the model has been given for no image.
    """

    def __init__(self, attack: Attack, model: Model, chunk_size: int | None) -> None:
        self._attack, self._model, size = attack, model, attack.given.num_points
        usual = model.cost(1) if model.cost(1) > 1 else _SINGLE_POINTS_A_CALL
        self._width = chunk_size or (usual if size == 1 else 1)
        self.step_cost, self.idle_rows = model.cost(size) if self._width == 1 else size, 0

    def run(self, cases: Iterable[Case], max_steps: int) -> Iterator[Outcome]:
        trails: dict[Case, list[np.ndarray]] = {}
        jobs = ((case, self._attack.on(case.problem)) for case in cases)
        first = list(itertools.islice(jobs, 1))  # Opening it has shown what the model returns.
        # A JAX model is quick and free, so it pays to have two images' steps overlap.
        overlap = self._model.returns_jax_arrays
        steps = host_loop(
            itertools.chain(first, jobs), self._answer, self._width, overlap, in_place=True
        )
        for case, run, report, is_running in steps:
            trails.setdefault(case, []).append(np.array(report))
            if not is_running:
                yield case, jax.device_get(run.record), np.stack(trails.pop(case))

    def _answer(self, batches: dict[Case, Batch]) -> list[np.ndarray]:
        images = []
        for case, batch in batches.items():
            images.append(self._attack.domain.from_unit(np.asarray(batch.queries), case.image))
            case.queries += self.step_cost
        rows = np.concatenate(images)
        self.idle_rows += self._model.cost(len(rows)) - len(batches) * self.step_cost
        return list(self._model(rows).reshape(len(images), len(images[0]), -1))


class CompiledRunner:
    """Spreads blocks of images over the devices. The attributes are those of `HostRunner`."""

    def __init__(self, attack: Attack, model: Model, chunk_size: int | None, count: int) -> None:
        self._attack, self._model, devices = attack, model, jax.device_count()
        fitting = max(1, _VALUES_PER_CHUNK // attack.domain.low.size)
        usual = min(parallel.default_chunk_size(), fitting)
        self._chunk_size = min(chunk_size or usual, -(-count // devices))
        takes_turns = self._chunk_size == 1 and devices > 1
        share = min(_IMAGES_PER_DEVICE, fitting) if takes_turns else self._chunk_size
        # The place in a block of each of its cases: they are dealt to the devices in turn.
        self._places = np.arange(devices * share).reshape(devices, share).T.ravel()
        self.step_cost, self.idle_rows = model.cost(attack.given.num_points), 0

    def run(self, cases: Iterable[Case], max_steps: int) -> Iterator[Outcome]:
        cases, started = iter(cases), collections.deque[tuple[list[Case], Future]]()
        is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
        threads = ThreadPoolExecutor(_BLOCKS_AT_ONCE)
        try:
            while block := list(itertools.islice(cases, len(self._places))):
                search = self._search([case.problem for case in block], max_steps)
                started.append((block, threads.submit(search)))
                if len(started) >= (_BLOCKS_AT_ONCE if is_one_cpu else 1):
                    yield from self._outcomes(*started.popleft())
            for entry in started:
                yield from self._outcomes(*entry)
        finally:
            threads.shutdown(wait=False)

    def _outcomes(self, block: list[Case], search: Future) -> Iterator[Outcome]:
        steps, findings, trails = search.result()
        chunks = steps.reshape(-1, self._chunk_size)
        self.idle_rows += int((chunks.max(1, keepdims=True) - chunks).sum()) * self.step_cost
        for case, place in zip(block, self._places, strict=False):
            case.queries += int(steps[place]) * self.step_cost
            own = jax.tree.map(lambda leaf, place=place: leaf[place], findings)
            yield case, own, trails[place, : steps[place]]

    def _search(self, problems: list[Problem], max_steps: int) -> Callable[[], Any]:
        """Traces and compiles in the caller's thread, which has the user's JAX settings."""
        # Problems of no steps fill the block, which saves compiling for a second shape.
        idle = problems[0]._replace(num_steps=np.int32(0), cautious_steps=np.int32(0))
        problems = problems + [idle] * (len(self._places) - len(problems))
        order = np.argsort(self._places)
        block = jax.tree.map(lambda *leaves: np.stack(leaves)[order], *problems)
        attack = self._attack
        model = self._model.traced((attack.given.num_points, *idle.image.shape), idle.image.dtype)
        attack = Attack(attack.given, attack.goal, attack.domain, model=model)
        capacity = max(256, 1 << (max_steps - 1).bit_length())  # Similar budgets share a program.
        sizes: dict[str, Any] = {"max_steps": capacity, "chunk_size": self._chunk_size}
        program = compiled(search_all, (attack, block), **sizes).lower(attack, block).compile()
        return lambda: parallel.fetch(program(attack, block))


def search_all(
    attack: Attack, problems: Problem, max_steps: int, chunk_size: int
) -> tuple[jax.Array, Findings, jax.Array]:
    """The compiled program: each problem's steps, findings and trail."""

    def search(attack: Attack, problem: Problem) -> tuple[jax.Array, Findings, jax.Array]:
        job = attack.on(problem)
        run, trail = compiled_loop(job, job.start(), max_steps)
        return run.steps, run.record, trail

    return parallel.map_over_devices(search, attack, problems, chunk_size=chunk_size, gather=False)
