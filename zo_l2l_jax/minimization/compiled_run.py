"""A run compiled together with its objective."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.compilation import Traced, compiled
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.optimizer import PyTree, Verdict
from zo_l2l_jax.core.step import Run, ask
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.result import History, MinimizeResult, Tally
from zo_l2l_jax.minimization.space import Space

# Python hears Ctrl-C only between calls. Where the calls end does not change the run.
_SECONDS_A_CALL = 0.1
_MAX_STEPS_A_CALL = 1000


class _Record(NamedTuple):
    tally: Tally
    values: jax.Array  # Of the latest steps, in a ring.


@struct.dataclass
class _WithObjective(Minimization):
    """Evaluates the first `count` points of each step, and keeps a `_Record`."""

    space: Space
    target: jax.Array
    objective: Traced
    count: int = struct.field(pytree_node=False)

    def start(self) -> Run:
        tally = Tally(self.space.start, jnp.full_like(self.target, jnp.inf), np.int32(0))
        values = jnp.zeros((_MAX_STEPS_A_CALL, self.optimizer.num_points), self.target.dtype)
        return super().start()._replace(record=_Record(tally, values))

    def pose(self, run: Run, points: PyTree) -> PyTree:
        return self.space.to_user(jax.tree.map(lambda leaf: leaf[: self.count], points), jnp)

    def answer(self, run: Run, points: PyTree) -> jax.Array:
        first = run.steps.astype(jnp.uint32) * self.optimizer.num_points
        return self.objective(points, first).astype(self.target.dtype)

    def judge(self, run: Run, points: PyTree, values: jax.Array) -> tuple[jax.Array, Any, None]:
        ring = run.record.values.at[run.steps % _MAX_STEPS_A_CALL, : self.count].set(values)
        return values, _Record(run.record.tally.counting(points, values), ring), None

    def review(self, before: Run, after: Run, report: None) -> None:
        """A loop whose length is traced can report nothing."""

    def is_running(self, run: Run) -> jax.Array:
        return super().is_running(run) & (run.record.tally.fun > self.target)


class CompiledRun:
    """Runs a compiled loop of many steps a call, or of one if `stepwise`."""

    def __init__(
        self, job: Minimization, objective: Objective, space: Space, target: float, stepwise: bool
    ) -> None:
        self._job, self._objective, self._space = job, objective, jax.device_put(space)
        self._target, self._stepwise = _rounded_down(target), stepwise
        self._history, self.has_converged = History(), False
        self.result = MinimizeResult(self._space.start)

    def advance(self, max_evals: int) -> Iterator[MinimizeResult]:
        """Yields the result after each call, until the budget is spent or the run cannot go on."""
        size = self._job.optimizer.num_points
        job = self._evaluating(min(size, max_evals))
        run, is_running = compiled(_start, job)(job)
        steps_a_call, verdict = 1, Verdict(None)
        while is_running and (left := max_evals - self.result.nfev) >= size:
            started = time.monotonic()
            num_steps = min(left // size, steps_a_call)
            run, is_running, verdict = compiled(_take_steps, job)(job, run, num_steps)
            self._note(run.record, int(run.steps), size, verdict)
            if not self._stepwise and time.monotonic() - started < _SECONDS_A_CALL:
                steps_a_call = min(2 * steps_a_call, _MAX_STEPS_A_CALL)
            yield self.result
        if is_running and left:
            job = job if job.count == left else self._evaluating(left)
            self._note(compiled(_evaluate_last, job)(job, run), self.result.nit + 1, left, verdict)
            yield self.result

    def _note(self, record: _Record, steps: int, count: int, verdict: Verdict) -> None:
        rows = np.arange(self.result.nit, steps) % _MAX_STEPS_A_CALL
        self._history.extend(np.asarray(record.values)[rows, :count].ravel())
        has_favourite = verdict.is_noisy and float(record.tally.fun) > self._target
        favourite = (verdict.x, verdict.fun) if has_favourite else None
        self.result = record.tally.as_result(self._history, steps, favourite)
        self.has_converged = bool(verdict.has_converged)

    def _evaluating(self, count: int) -> _WithObjective:
        points = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), self._space.start
        )
        values = functools.partial(_values, self._objective, count)
        objective = Traced.of(values, points, np.uint32(0))
        added = {"space": self._space, "target": self._target, "objective": objective}
        return _WithObjective(**vars(self._job), **added, count=count)  # type: ignore[arg-type]


def _start(job: _WithObjective) -> tuple[Run, jax.Array]:
    run = job.start()
    return run, job.is_running(run)


def _take_steps(job: _WithObjective, run: Run, num_steps: int) -> tuple[Run, jax.Array, Verdict]:
    run, _ = compiled_loop(job, run, num_steps)
    verdict = job.optimizer.verdict(run.state)
    x = job.space.to_user(jax.tree.map(lambda leaf: leaf[None], verdict.x), jnp)
    return run, job.is_running(run), verdict._replace(x=jax.tree.map(lambda leaf: leaf[0], x))


def _evaluate_last(job: _WithObjective, run: Run) -> _Record:
    """The part of a step that the budget still allows. The optimizer is not told."""
    points, run = ask(job, run)
    return job.judge(run, points, job.answer(run, points))[1]


def _rounded_down(target: float) -> np.ndarray:
    """The target in JAX's precision, so that the same values reach it as in float64."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(target, jax.dtypes.canonicalize_dtype(np.float64))
    return (
        np.nextafter(rounded, rounded.dtype.type(-np.inf)) if float(rounded) > target else rounded
    )


def _values(objective: Objective, count: int, points: PyTree, first: jax.Array) -> jax.Array:
    def call(x: PyTree, index: jax.Array) -> Any:
        return objective.fun(*objective.arguments(x, index))

    try:
        if objective.batched:
            values = call(points, first)
        else:
            values = jax.vmap(call)(points, first + jnp.arange(count, dtype=first.dtype))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot compile fun ({type(error).__name__}). Write it with jax.numpy, or pass "
            "compiled=False to have it called with NumPy arrays."
        ) from error
    is_array = isinstance(values, jax.Array | np.ndarray)
    if not is_array or values.size != count or jnp.iscomplexobj(values):
        raise InputError(
            f"fun returned {jax.tree.map(jax.typeof, values)} for {count} points. Return one real "
            "number for each point, and pass batched=True only if it takes a batch."
        )
    return jnp.reshape(values, count)
