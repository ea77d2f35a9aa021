"""A user's problems, and the two ways to run jobs on them. Every evaluation is counted."""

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
from zo_l2l_jax.core.step import Run, full_precision
from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.core.values import namespace
from zo_l2l_jax.meta.specializing.job import TrainingJob
from zo_l2l_jax.minimization.fitting.residuals import ResidualReader
from zo_l2l_jax.minimization.host.remote import Call
from zo_l2l_jax.minimization.host.workers import has_raised, workers_for
from zo_l2l_jax.minimization.reading import Reader
from zo_l2l_jax.minimization.variables import Variables
from zo_l2l_jax.optimizers.minimize.specialized.logarithms import from_logs

_JOBS_AT_ONCE = 32
_SHORT_TRAINING = 1e6  # Evaluations times variables. Below it, compiling takes most of the time.


class Family:
    """Problems by their number, as functions of flat vectors.

    Attributes:
      least_squares: whether an output is a vector of residuals, rather than one number.
      num_residuals: the most that a problem has. Zeros fill up the others, so that all runs share
        their programs. It is None until it is settled.
      spent: the evaluations begun so far.
      on_spending: is told each time that this has grown.
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        variables: Variables,
        log_units: np.ndarray | None,
        problems: Sequence[Any],
        least_squares: bool,
    ) -> None:
        self._loss, self._problems, self._takes_key = loss, problems, _takes_key(loss)
        self._lower, self._upper = (flatten(side, float, np)[0] for side in variables[1:3])
        self._unflatten, self._log_units = flatten(variables.start, xp=np)[1], log_units
        self._lengths: dict[int, int] = {}
        self.least_squares = least_squares
        self.num_residuals: int | None = None
        self.spent = 0
        self.on_spending: Callable[[int], Any] = lambda count: None

    @property
    def has_equal_residuals(self) -> bool:
        return len(set(self._lengths.values())) == 1

    def settle_num_residuals(self) -> None:
        """Call it once each problem has been evaluated, and before any is run."""
        if not self._lengths:
            raise InputError(
                "The residuals hold NaN or infinity at x0 on every problem. Check them, or start "
                "where they are finite."
            )
        self.num_residuals = max(self._lengths.values())

    def outputs(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        """The outputs at rows of points. All get the same key."""
        raise NotImplementedError

    def run(self, jobs: Sequence[tuple[int, TrainingJob]]) -> list[np.ndarray]:
        """Runs each job on its problem, and returns its points at the milestones."""
        raise NotImplementedError

    def _spend(self, count: int) -> None:
        self.spent += count
        self.on_spending(count)

    def _argument(self, point: Any) -> PyTree:
        """A copy in the form of `x0`, in NumPy or JAX as it came."""
        x = namespace(point).clip(from_logs(point, self._log_units), self._lower, self._upper)
        return jax.tree.map(lambda leaf: leaf[()], self._unflatten(x))


class PythonFamily(Family):
    """Calls the loss with NumPy arrays. The points of many jobs go to the executor together."""

    def __init__(
        self, *arguments: Any, executor: concurrent.futures.Executor | None, budget: int
    ) -> None:
        super().__init__(*arguments)
        self._workers, self._is_short = (
            workers_for(executor),
            budget * len(self._lower) <= _SHORT_TRAINING,
        )

    def outputs(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        return self._evaluate([(problem, point, key) for point in points])

    def run(self, jobs: Sequence[tuple[int, TrainingJob]]) -> list[np.ndarray]:
        callers_mode, ends = jax.enable_x64.value, {}

        def answer(batches: dict[int, Any]) -> list[np.ndarray]:
            rows = [(name, point) for name, batch in batches.items() for point in np.asarray(batch)]
            with jax.enable_x64(callers_mode):
                calls = [
                    (jobs[name][0], point, self._fresh_key(jobs[name][1].key, row))
                    for row, (name, point) in enumerate(rows)
                ]
                return np.split(self._evaluate(calls), len(batches))

        with jax.enable_x64():
            numbered = enumerate(job for _, job in jobs)
            for progress in host_loop(numbered, answer, _JOBS_AT_ONCE, hastily=self._is_short):
                if not progress.is_running:
                    ends[progress.name] = np.asarray(progress.run.record.at_milestones)
        # A job whose first points are not finite never begins.
        nowhere = np.tile(jobs[0][1].origin, (len(jobs[0][1].milestones), 1))
        return [ends.get(name, nowhere) for name in range(len(jobs))]

    def _fresh_key(self, key: jax.Array, row: int) -> jax.Array | None:
        return jax.random.fold_in(key, (self.spent + row) % 2**31) if self._takes_key else None

    def _evaluate(self, calls: list[tuple[int, np.ndarray, Any]]) -> np.ndarray:
        arguments = [
            (self._argument(point), self._problems[problem], *[key] * self._takes_key)
            for problem, point, key in calls
        ]
        futures = []
        try:
            for each in arguments:
                futures.append(self._workers.start(Call(self._loss, each), self._read))
                if has_raised(futures[-1]):
                    break
            self._workers.wait_for_all(futures, lambda: True)
        finally:
            self._workers.withdraw([future for future in futures if not future.done()])
            self._spend(sum(not future.cancelled() for future in futures))
        outputs = [future.result() for future in futures if not future.cancelled()]
        if self.least_squares:
            outputs = [self._padded(call[0], row) for call, row in zip(calls, outputs, strict=True)]
        return np.array(outputs)

    def _read(self, outcome: Callable[[], Any]) -> Any:
        """With a new reader, since each problem may have its own form of residuals."""
        return (ResidualReader() if self.least_squares else Reader()).read(outcome()[0])

    def _padded(self, problem: int, residuals: np.ndarray) -> np.ndarray:
        size = self.num_residuals or len(residuals)
        if not np.isfinite(residuals).all():
            return np.full(size, np.nan)
        known = self._lengths.setdefault(problem, min(len(residuals), size))
        if len(residuals) != known:
            raise InputError(
                f"A problem gave {len(residuals)} residuals where {known} were expected. Return "
                "the same number at every point of one problem, and start where they are finite."
            )
        return np.concatenate([residuals, np.zeros(size - known)])


class JaxFamily(Family):
    """Compiles the loss into each job. Its constructor raises if JAX cannot trace the loss."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)

        def flat_loss(point: jax.Array, problem: Any, key: jax.Array) -> jax.Array:
            output = self._loss(self._argument(point), problem, *[key] * self._takes_key)
            if self.least_squares:
                residuals = jnp.asarray(ResidualReader().read(output), point.dtype)
                self._lengths[0] = len(residuals)  # Stacked problems all have one shape.
                return residuals
            value = jnp.asarray(output, point.dtype)
            if value.size != 1:
                raise InputError(
                    f"loss returned shape {value.shape}. Return one number, or pass "
                    "least_squares=True if these are residuals."
                )
            return value.reshape(())

        point = jnp.zeros(len(self._lower))
        self._traced = Traced.of(flat_loss, point, self._problems[0], jax.random.key(0))

    def outputs(self, problem: int, points: np.ndarray, key: jax.Array) -> np.ndarray:
        arguments = (self._traced, self._problems[problem], jnp.asarray(points), key)
        self._spend(len(points))
        return np.asarray(compiled(_outputs, arguments)(*arguments), np.float64)

    def run(self, jobs: Sequence[tuple[int, TrainingJob]]) -> list[np.ndarray]:
        ends = []
        for problem, given in jobs:
            job = _CompiledJob(**vars(given), loss=self._traced, problem=self._problems[problem])
            points, count = compiled(_run, job)(job)
            ends.append(np.asarray(points, np.float64))
            self._spend(int(count))
        return ends


@struct.dataclass
class _CompiledJob(TrainingJob):
    loss: Traced
    problem: Any

    def answer(self, run: Run, points: jax.Array) -> jax.Array:
        keys = jax.random.split(jax.random.fold_in(self.key, run.steps), len(points))
        return jax.vmap(self.loss, (0, None, 0))(points, self.problem, keys)


def _run(job: _CompiledJob) -> tuple[jax.Array, jax.Array]:
    run, _ = compiled_loop(job, job.start(), job.num_steps)
    return run.record.at_milestones, run.steps * job.optimizer.num_points


@full_precision()
def _outputs(loss: Traced, problem: Any, points: jax.Array, key: jax.Array) -> jax.Array:
    return jax.vmap(loss, (0, None, None))(points, problem, key)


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
