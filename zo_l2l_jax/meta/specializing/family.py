"""A user's problems, and the two ways to run trials on them. Every evaluation is counted."""

import concurrent.futures
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.compilation import Traced, compiled
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.loops import compiled_loop, host_loop
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.step import Run, full_precision
from zo_l2l_jax.meta.specializing.trial import MILESTONES, Trial
from zo_l2l_jax.minimization.evaluation import Batch

_TRIALS_AT_ONCE = 32


class Family:
    """Problems by their number, as functions of flat vectors.

    Attributes:
      spent: the evaluations begun so far.
      on_spending: is told each time that this has grown.
    """

    def __init__(self, loss: Callable[..., Any], form: PyTree, problems: Sequence[Any]) -> None:
        self._loss, self._form, self._problems = loss, form, problems
        self._takes_key = _takes_key(loss)
        self.spent = 0
        self.on_spending: Callable[[int], Any] = lambda count: None

    def values(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        """The values at rows of points, infinite where they fail. All get the same key."""
        raise NotImplementedError

    def run(self, trials: Sequence[tuple[int, Trial]]) -> list[np.ndarray]:
        """Runs each trial on its problem, and returns its points at the milestones."""
        raise NotImplementedError

    def _spend(self, count: int) -> None:
        self.spent += count
        self.on_spending(count)


class PythonFamily(Family):
    """Calls the loss with NumPy arrays. The points of many trials go to the executor together."""

    def __init__(self, *arguments: Any, executor: concurrent.futures.Executor | None) -> None:
        super().__init__(*arguments)
        self._executor = executor

    def values(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        calls = [(problem, point, key) for point in points]
        return _infinite_if_failed(self._evaluate(calls))

    def run(self, trials: Sequence[tuple[int, Trial]]) -> list[np.ndarray]:
        callers_mode, ends = jax.enable_x64.value, {}

        def answer(batches: dict[int, Any]) -> list[np.ndarray]:
            rows = [(name, point) for name, batch in batches.items() for point in np.asarray(batch)]
            with jax.enable_x64(callers_mode):
                calls = [
                    (trials[name][0], point, self._fresh_key(trials[name][1].key, row))
                    for row, (name, point) in enumerate(rows)
                ]
                return np.split(self._evaluate(calls), len(batches))

        jobs = enumerate(trial for _, trial in trials)
        with jax.enable_x64():
            for progress in host_loop(jobs, answer, _TRIALS_AT_ONCE):
                if not progress.is_running:
                    ends[progress.name] = np.asarray(progress.run.record.at_milestones)
        # A trial whose first points are not finite never begins.
        nowhere = np.tile(trials[0][1].origin, (len(MILESTONES), 1))
        return [ends.get(name, nowhere) for name in range(len(trials))]

    def _fresh_key(self, key: jax.Array, row: int) -> jax.Array | None:
        return jax.random.fold_in(key, (self.spent + row) % 2**31) if self._takes_key else None

    def _evaluate(self, calls: list[tuple[int, np.ndarray, Any]]) -> np.ndarray:
        arguments = [
            (_unravel(self._form, point), self._problems[problem], *[key] * self._takes_key)
            for problem, point, key in calls
        ]
        batch = Batch(self._loss, arguments.__getitem__, len(calls))
        try:
            if self._executor is None:
                batch.evaluate_in_turn(until=-np.inf)
            else:
                batch.evaluate_through(self._executor)
        finally:
            self._spend(batch.begun)
        return np.array([batch.values[row] for row in range(len(calls))])


class JaxFamily(Family):
    """Compiles the loss into each trial. Its constructor raises if JAX cannot trace the loss."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)

        def flat_loss(point: jax.Array, problem: Any, key: jax.Array) -> jax.Array:
            x = _unravel(self._form, point)
            value = jnp.asarray(self._loss(x, problem, *[key] * self._takes_key), point.dtype)
            if value.size != 1:
                raise InputError(f"loss returned shape {value.shape}. Return one number.")
            return value.reshape(())

        point = jnp.zeros(sum(leaf.size for leaf in jax.tree.leaves(self._form)))
        self._traced = Traced.of(flat_loss, point, self._problems[0], jax.random.key(0))

    def values(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        arguments = (self._traced, self._problems[problem], jnp.asarray(points), key)
        self._spend(len(points))
        return _infinite_if_failed(compiled(_values, arguments)(*arguments))

    def run(self, trials: Sequence[tuple[int, Trial]]) -> list[np.ndarray]:
        ends = []
        for problem, trial in trials:
            job = _CompiledTrial(**vars(trial), loss=self._traced, problem=self._problems[problem])
            points, count = compiled(_run, job)(job)
            ends.append(np.asarray(points, np.float64))
            self._spend(int(count))
        return ends


@struct.dataclass
class _CompiledTrial(Trial):
    loss: Traced
    problem: Any

    def answer(self, run: Run, points: jax.Array) -> jax.Array:
        keys = jax.random.split(jax.random.fold_in(self.key, run.steps), len(points))
        return jax.vmap(self.loss, (0, None, 0))(points, self.problem, keys)


def _run(job: _CompiledTrial) -> tuple[jax.Array, jax.Array]:
    run, _ = compiled_loop(job, job.start(), job.num_steps)
    return run.record.at_milestones, run.steps * job.optimizer.num_points


@full_precision()
def _values(loss: Traced, problem: Any, points: jax.Array, key: jax.Array) -> jax.Array:
    return jax.vmap(loss, (0, None, None))(points, problem, key)


def _unravel(form: PyTree, flat: Any) -> PyTree:
    """A copy of `flat` in the shapes and dtypes of `form`, in NumPy or JAX as it came."""
    leaves, structure = jax.tree.flatten(form)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = (
        flat[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, (part if part.ndim else part[()] for part in parts))


def _infinite_if_failed(values: Any) -> np.ndarray:
    values = np.asarray(values, np.float64)
    return np.where(np.isfinite(values), values, np.inf)


def _takes_key(loss: Callable[..., Any]) -> bool:
    """Whether the loss needs a third argument, or has one that is called `key`."""
    try:
        signature = inspect.signature(loss)
    except ValueError:  # Some functions that are written in C do not say.
        return False
    for count in (3, 2) if list(signature.parameters)[2:3] == ["key"] else (2, 3):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return count == 3
    raise InputError(
        f"loss takes {signature}. Give a function of (x, problem), or of (x, problem, key)."
    )
