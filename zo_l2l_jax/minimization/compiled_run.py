"""A run compiled together with its objective."""

import functools
import math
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
from zo_l2l_jax.core.outcome import violations
from zo_l2l_jax.core.step import Run, ask, full_precision
from zo_l2l_jax.core.trees import flatten
from zo_l2l_jax.core.values import namespace
from zo_l2l_jax.minimization.constraints import as_vector
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.objective import Objective, read_answer
from zo_l2l_jax.minimization.planning import Planner
from zo_l2l_jax.minimization.records.ledger import Ledger, Tally
from zo_l2l_jax.minimization.space import Space

# Python hears Ctrl-C only between calls. Where the calls end does not change the run.
_SECONDS_A_CALL = 0.1
_MAX_STEPS_A_CALL = 1000
_MAX_COORDINATES_A_CALL = 2**20  # Of the points that a call brings back.


class _Record(NamedTuple):
    """The tally, and the latest steps in rings."""

    tally: Tally
    points: PyTree
    values: jax.Array
    violations: jax.Array


@struct.dataclass
class _WithObjective(Minimization):
    """Evaluates its own points, and keeps a `_Record`."""

    space: Space
    target: jax.Array
    tol: jax.Array
    objective: Traced
    loss: Loss | None
    is_equality: jax.Array
    shape: tuple[int, ...] = struct.field(pytree_node=False)  # Of one output.
    ring_size: int = struct.field(pytree_node=False)
    keeps_points: bool = struct.field(pytree_node=False)

    def start(self) -> Run:
        worst = functools.partial(jnp.full, fill_value=jnp.inf, dtype=self.target.dtype)
        start, rows = self.space.start, (self.ring_size, self.optimizer.num_points)
        tally = Tally(start, worst(self.shape), worst(()), worst(self.is_equality.shape), worst(()))
        points = jax.tree.map(lambda x: jnp.zeros(rows + x.shape, x.dtype), start)
        record = _Record(tally, points if self.keeps_points else None, worst(rows), worst(rows))
        return super().start()._replace(record=record)

    def pose(self, run: Run, points: PyTree) -> PyTree:
        return self.space.to_user(points, jnp)

    def answer(self, run: Run, points: PyTree) -> jax.Array:
        return self.objective(points, run.steps.astype(jnp.uint32) * self.optimizer.num_points)

    def judge(self, run: Run, points: PyTree, answers: jax.Array) -> tuple[jax.Array, Any, None]:
        batch = _assessed(points, answers, self.shape, self.loss, self.is_equality)
        latest = points if self.keeps_points else None, batch.fun, batch.violation
        row = run.steps % self.ring_size
        rings = jax.tree.map(lambda ring, new: ring.at[row].set(new), run.record[1:], latest)
        record = _Record(run.record.tally.counting(batch, self.tol), *rings)
        return self.feedback(batch.output, batch.constraints, self.loss), record, None

    def review(self, before: Run, after: Run, report: None) -> None:
        """A loop whose length is traced can report nothing."""

    def is_running(self, run: Run) -> jax.Array:
        return super().is_running(run) & (run.record.tally.lowest(self.tol) > self.target)


class CompiledRun:
    """Runs a compiled loop of many steps a call, or of one if `stepwise`."""

    batch_size = 1  # Outside the loop, every other size would be compiled anew.
    is_exhausted = False

    def __init__(
        self, planner: Planner, objective: Objective, ledger: Ledger, stepwise: bool
    ) -> None:
        self._planner, self._objective, self._ledger = planner, objective, ledger
        self._stepwise, self.plan = stepwise, planner.plan()
        self._traced = functools.cache(functools.partial(_trace, objective))

    def advance(self, allowance: Callable[[], int]) -> Iterator[None]:
        """Yields after each call, while the run can go on and `allowance` permits evaluations."""
        job, ledger, form = self._job(), self._ledger, self._objective.form
        run, is_running = compiled(_start, job)(job)
        size, steps_a_call = self.plan.num_points, 1
        while is_running and (num_steps := min(allowance() // size, steps_a_call)):
            started = time.monotonic()
            run, is_running, verdict = compiled(_take_steps, job)(job, run, num_steps)
            rows = np.arange(ledger.nit, int(run.steps)) % job.ring_size

            def latest(ring: jax.Array, rows: np.ndarray = rows) -> np.ndarray:
                return np.asarray(ring)[rows].reshape(len(rows) * size, *ring.shape[2:])

            points, values, violations = jax.tree.map(latest, run.record[1:])
            ledger.tally = run.record.tally
            points = None if points is None else form.rows(points)
            ledger.extend(points, values, violations, len(rows))
            ledger.heed(verdict, self.plan.space)
            if not self._stepwise and time.monotonic() - started < _SECONDS_A_CALL:
                steps_a_call = min(2 * steps_a_call, job.ring_size)
            yield
        if is_running and (left := allowance()):  # Part of a step. The optimizer is not told.
            self.evaluate(form.rows(compiled(ask, job)(job, run)[0])[:left])
            yield

    def finish(self, waits: bool = True) -> None:
        """Nothing is ever left under way."""

    def close(self) -> None:
        """Nor is anything left of a journal."""

    @full_precision()
    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        """The outputs at rows of points."""
        objective, ledger = self._objective, self._ledger
        points = objective.form.tree(rows)
        arguments = (self._traced(len(rows)), points, np.uint32(ledger.nfev))
        answers = np.asarray(compiled(Traced.__call__, arguments)(*arguments))
        reader, is_equality = objective.reader, objective.constraints.is_equality
        batch = _assessed(points, answers, reader.shape, reader.loss, is_equality)
        ledger.tally = ledger.tally.counting(batch, ledger.tol)
        ledger.extend(rows, batch.fun, batch.violation, 1)
        return batch.output

    def _job(self) -> _WithObjective:
        objective, ledger = self._objective, self._ledger
        self._traced(self.plan.num_points)  # This shows the residuals and the constraints.
        self.plan = self._planner.plan()
        job, size = self.plan.job, self.plan.num_points
        # Rounded down to JAX's precision, so that the same values pass as in float64.
        target, tol = (
            read_bounds((None, x), jnp.zeros(()))[1] for x in (ledger.target, ledger.tol)
        )
        keeps_points = min(job.options.budget, _MAX_STEPS_A_CALL * size) <= ledger.most_points
        steps = _MAX_COORDINATES_A_CALL // (size * objective.form.dimension if keeps_points else 1)
        return _WithObjective(
            **vars(job),
            space=jax.device_put(self.plan.space),
            target=np.asarray(target),  # type: ignore[arg-type]
            tol=np.asarray(tol),  # type: ignore[arg-type]
            objective=self._traced(size),
            loss=objective.reader.loss,
            is_equality=objective.constraints.is_equality,  # type: ignore[arg-type]
            shape=objective.reader.shape,
            ring_size=min(max(steps, 1), _MAX_STEPS_A_CALL),
            keeps_points=keeps_points,
        )


def _assessed(
    points: PyTree, answers: Any, shape: tuple[int, ...], loss: Loss | None, is_equality: Any
) -> Tally:
    """Each row of `answers` is an output, and then the constraints."""
    xp, split = namespace(answers), math.prod(shape)
    outputs, constraints = answers[:, :split].reshape(-1, *shape), answers[:, split:]
    values = outputs if loss is None else loss.total(outputs)
    values = xp.where(xp.isfinite(constraints).all(axis=1), values, xp.nan)
    violation = violations(constraints, is_equality).max(axis=1, initial=0)
    return Tally(points, outputs, values, constraints, violation)


def _start(job: _WithObjective) -> tuple[Run, jax.Array]:
    run = job.start()
    return run, job.is_running(run)


def _take_steps(job: _WithObjective, run: Run, num_steps: int) -> tuple[Run, jax.Array, Verdict]:
    run, _ = compiled_loop(job, run, num_steps)
    return run, job.is_running(run), job.optimizer.verdict(run.state)


def _trace(objective: Objective, count: int) -> Traced:
    """A function from `count` points, and the number of the first evaluation, to their answers."""
    constraints = objective.constraints

    def call(x: PyTree, index: jax.Array, batch: tuple[int, ...] = ()) -> Any:
        return read_answer(objective.fun(*objective.arguments(x, index)), objective.reader, batch)

    def constrain(x: PyTree) -> Any:
        return flatten(x)[0], tuple(as_vector(function(x)) for function in constraints.functions)

    def outputs(points: PyTree, first: jax.Array) -> jax.Array:
        if objective.batched:
            answer = call(points, first, (count,))
        else:
            answer = jax.vmap(call)(points, first + jnp.arange(count, dtype=first.dtype))
        flat, functions = jax.vmap(constrain)(points)
        constraints.expect(answer := answer._replace(functions=functions))
        parts = [answer.output.reshape(count, -1), constraints.rows(flat, answer)]
        return jnp.concatenate(parts, axis=1, dtype=float)

    like = objective.form.like
    points = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like)
    try:
        return Traced.of(outputs, points, np.uint32(0))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot compile fun or a constraint ({type(error).__name__}). Write it with "
            "jax.numpy, or pass compiled=False to have it called with NumPy arrays."
        ) from error
