"""A run compiled together with its objective."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.result import MinimizeResult
from zo_l2l_jax.minimization.search import Search, Stepper
from zo_l2l_jax.minimization.space import Space

# Python hears Ctrl-C only between calls. Where the calls end does not change the run.
_SECONDS_A_CALL = 0.1
_MAX_STEPS_A_CALL = 10_000


class _Tally(NamedTuple):
    """The best point so far, and the counts of one call."""

    x: PyTree
    fun: Any
    nit: Any
    num_nonfinite: Any


class CompiledRun:
    """Runs a compiled loop of many steps a call, or of one if `stepwise`."""

    def __init__(
        self,
        objective: Objective,
        space: Space,
        stepper: Stepper,
        search: Search,
        target: float,
        *,
        stepwise: bool,
    ) -> None:
        self._space = jax.device_put(space)
        self.result = MinimizeResult(self._space.start)
        self._objective, self._stepper, self._search = objective, stepper, search
        self._target, self._stepwise = target, stepwise
        self._steps_a_call = 1
        # Not cached across runs: the objective may read data that has changed since.
        self._loop = jax.jit(self._take_steps)
        self._finish = jax.jit(self._evaluate, static_argnames="count")

    @property
    def has_diverged(self) -> bool:
        """Whether the next points are not finite."""
        return bool(self._search.has_diverged)

    def advance(self, max_evals: int) -> None:
        """Makes at least one evaluation, and at most `max_evals`."""
        old, count = self.result, min(max_evals, self._stepper.num_points)
        tally = _Tally(old.x, jnp.asarray(old.fun, float), np.int32(0), np.int32(0))
        first = np.uint32(old.nfev % 2**32)
        started = time.monotonic()
        if count < self._stepper.num_points:
            tally, _ = self._finish(self._space, self._search, tally, first, count=count)
        else:
            num_steps = min(max_evals // count, self._steps_a_call)
            self._search, tally = self._loop(self._space, self._search, tally, first, num_steps)
        self.result = MinimizeResult(
            x=tally.x,
            fun=float(tally.fun),
            nfev=old.nfev + count * int(tally.nit),
            nit=old.nit + int(tally.nit),
            num_nonfinite=old.num_nonfinite + int(tally.num_nonfinite),
        )
        if not self._stepwise and time.monotonic() - started < _SECONDS_A_CALL:
            self._steps_a_call = min(2 * self._steps_a_call, _MAX_STEPS_A_CALL)

    def _take_steps(
        self, space: Space, search: Search, tally: _Tally, first: jax.Array, num_steps: jax.Array
    ) -> tuple[Search, _Tally]:
        count = self._stepper.num_points

        def goes_on(carry: tuple[Search, _Tally]) -> jax.Array:
            search, tally = carry
            # The first step is unconditional: the caller has compared in float64.
            unfinished = (tally.nit < num_steps) & (tally.fun > self._target)
            return (tally.nit == 0) | (unfinished & ~search.has_diverged)

        def step(carry: tuple[Search, _Tally]) -> tuple[Search, _Tally]:
            search, tally = carry
            index = first + count * tally.nit.astype(first.dtype)
            tally, values = self._evaluate(space, search, tally, index, count)
            return self._stepper.advance(search, values), tally

        return jax.lax.while_loop(goes_on, step, (search, tally))

    def _evaluate(
        self, space: Space, search: Search, tally: _Tally, first: jax.Array, count: int
    ) -> tuple[_Tally, jax.Array]:
        points = space.to_user(jax.tree.map(lambda leaf: leaf[:count], search.points), jnp)
        values = _trace_objective(self._objective, points, first, count).astype(tally.fun.dtype)
        finite = jnp.isfinite(values)
        ranked = jnp.where(finite, values, jnp.inf)
        best = jnp.argmin(ranked)
        is_better = ranked[best] < tally.fun
        return _Tally(
            x=jax.tree.map(lambda new, old: jnp.where(is_better, new[best], old), points, tally.x),
            fun=jnp.minimum(ranked[best], tally.fun),
            nit=tally.nit + 1,
            num_nonfinite=tally.num_nonfinite + jnp.sum(~finite, dtype=jnp.int32),
        ), values


def _trace_objective(
    objective: Objective, points: PyTree, first: jax.Array, count: int
) -> jax.Array:
    def call(x: PyTree, index: jax.Array) -> Any:
        return objective.fun(*objective.arguments(x, index))

    try:
        with jax.default_matmul_precision("highest"):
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
