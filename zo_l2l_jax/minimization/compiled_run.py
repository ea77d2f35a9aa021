"""A run compiled together with its objective."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.compilation import Traced, compiled
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.optimizer import PyTree, Verdict
from zo_l2l_jax.core.step import Run, ask, full_precision
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.ledger import Ledger, Tally
from zo_l2l_jax.minimization.objective import Objective, values_of
from zo_l2l_jax.minimization.space import Space

# Python hears Ctrl-C only between calls. Where the calls end does not change the run.
_SECONDS_A_CALL = 0.1
_MAX_STEPS_A_CALL = 1000


class _Record(NamedTuple):
    tally: Tally
    values: jax.Array  # Of the latest steps, in a ring.


@struct.dataclass
class _WithObjective(Minimization):
    """Evaluates its own points, and keeps a `_Record`."""

    space: Space
    target: jax.Array
    objective: Traced
    loss: Loss | None
    shape: tuple[int, ...] = struct.field(pytree_node=False)  # Of one output.

    def start(self) -> Run:
        worst = functools.partial(jnp.full, fill_value=jnp.inf, dtype=self.target.dtype)
        tally = Tally(self.space.start, worst(self.shape), worst(()))
        record = _Record(tally, worst((_MAX_STEPS_A_CALL, self.optimizer.num_points)))
        return super().start()._replace(record=record)

    def pose(self, run: Run, points: PyTree) -> PyTree:
        return self.space.to_user(points, jnp)

    def answer(self, run: Run, points: PyTree) -> jax.Array:
        return self.objective(points, run.steps.astype(jnp.uint32) * self.optimizer.num_points)

    def judge(self, run: Run, points: PyTree, outputs: jax.Array) -> tuple[jax.Array, Any, None]:
        values = values_of(outputs, self.loss)
        ring = run.record.values.at[run.steps % _MAX_STEPS_A_CALL].set(values)
        tally = run.record.tally.counting(points, outputs, values)
        return self.feedback(outputs, self.loss), _Record(tally, ring), None

    def review(self, before: Run, after: Run, report: None) -> None:
        """A loop whose length is traced can report nothing."""

    def is_running(self, run: Run) -> jax.Array:
        return super().is_running(run) & (run.record.tally.fun > self.target)


class CompiledRun:
    """Runs a compiled loop of many steps a call, or of one if `stepwise`."""

    batch_size = 1  # Outside the loop, every other size would be compiled anew.

    def __init__(
        self, job: Minimization, objective: Objective, ledger: Ledger, stepwise: bool
    ) -> None:
        self._job, self._objective, self._ledger, self._stepwise = job, objective, ledger, stepwise
        self._traced = functools.cache(functools.partial(_trace, objective, ledger.space.start))

    def advance(self, allowance: Callable[[], int]) -> Iterator[None]:
        """Yields after each call, while the run can go on and `allowance` permits evaluations."""
        ledger, size = self._ledger, self._job.optimizer.num_points
        traced, shape = self._traced(size), self._objective.reader.shape
        # Rounded down to JAX's precision, so that the same values reach it as in float64.
        _, target = read_bounds((None, ledger.target), jnp.zeros(()))
        added = (jax.device_put(ledger.space), np.asarray(target), traced, ledger.loss)
        job = _WithObjective(*vars(self._job.taking(shape)).values(), *added, shape)  # type: ignore
        run, is_running = compiled(_start, job)(job)
        steps_a_call = 1
        while is_running and (num_steps := min(allowance() // size, steps_a_call)):
            started = time.monotonic()
            run, is_running, verdict = compiled(_take_steps, job)(job, run, num_steps)
            rows = np.arange(ledger.nit, int(run.steps)) % _MAX_STEPS_A_CALL
            ledger.tally = run.record.tally
            ledger.extend(np.asarray(run.record.values)[rows].ravel(), len(rows))
            ledger.heed(verdict)
            if not self._stepwise and time.monotonic() - started < _SECONDS_A_CALL:
                steps_a_call = min(2 * steps_a_call, _MAX_STEPS_A_CALL)
            yield
        if is_running and (left := allowance()):  # Part of a step. The optimizer is not told.
            self.evaluate(jax.tree.map(lambda x: x[:left], compiled(ask, job)(job, run)[0]))
            yield

    @full_precision()
    def evaluate(self, points: PyTree) -> np.ndarray:
        """The outputs at a batch of the user's points."""
        count = len(jax.tree.leaves(points)[0])
        arguments = (self._traced(count), points, np.uint32(self._ledger.nfev))
        outputs = np.asarray(compiled(Traced.__call__, arguments)(*arguments))
        self._ledger.record(points, dict(enumerate(outputs)), count)
        return outputs


def _start(job: _WithObjective) -> tuple[Run, jax.Array]:
    run = job.start()
    return run, job.is_running(run)


def _take_steps(job: _WithObjective, run: Run, num_steps: int) -> tuple[Run, jax.Array, Verdict]:
    run, _ = compiled_loop(job, run, num_steps)
    return run, job.is_running(run), job.optimizer.verdict(run.state)


def _trace(objective: Objective, start: PyTree, count: int) -> Traced:
    """A function from `count` points, and the number of the first evaluation, to their outputs."""

    def call(x: PyTree, index: jax.Array, batch: tuple[int, ...] = ()) -> jax.Array:
        returned = objective.fun(*objective.arguments(x, index))
        return jnp.asarray(objective.reader.read(returned, batch), float)

    def outputs(points: PyTree, first: jax.Array) -> jax.Array:
        if objective.batched:
            return call(points, first, (count,))
        return jax.vmap(call)(points, first + jnp.arange(count, dtype=first.dtype))

    points = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), start)
    try:
        return Traced.of(outputs, points, np.uint32(0))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot compile fun ({type(error).__name__}). Write it with jax.numpy, or pass "
            "compiled=False to have it called with NumPy arrays."
        ) from error
