"""A least-squares search that begins with a jump to the solution that an emulator predicts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.optimizer import Optimizer, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.outcome import read_outcome
from zo_l2l_jax.core.trees import is_traced
from zo_l2l_jax.optimizers.minimize.specialized.asked import Asked
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator, predict
from zo_l2l_jax.optimizers.minimize.specialized.stages import branch

_STEP_AFTER_JUMP = 0.1  # Of the solutions' spread: about as far as an emulator misses.
_AT_START, _AT_JUMP, _SEARCHING = range(3)


class EmulatedState(NamedTuple):
    inner: Any
    jacobian: jax.Array  # The search's prior. Zeros stand for none.
    first_norm: jax.Array  # Of the residuals at the start.
    stage: jax.Array
    key: jax.Array
    asked: Asked

    @property
    def x(self) -> jax.Array:
        return self.inner.x


def emulated(base: Optimizer, emulator: Emulator) -> Optimizer:
    """Evaluates 0, then runs `base` from the predicted solution, with the predicted Jacobian.

    If that point is worse than 0, the problem is unlike the family, and `base` runs from 0 with no
    prior. It does so at once unless it is told as many residuals as the emulator knows, and no
    constraints. While either value is awaited, `base` searches about that point. A point that was
    not asked for leaves that search to go on, with no further jump.
    """
    return configured(functools.partial(_build, base, emulator), base.needs, base.options)


def _build(base: Optimizer, emulator: Emulator, options: Options) -> Optimizer:
    plain = base.under(options)
    if options.num_residuals != len(emulator.usual) or options.is_equality is not None:
        return plain

    def search(jacobian: jax.Array) -> Optimizer:
        step = jnp.where(jacobian.any(), _STEP_AFTER_JUMP, 1)
        changes = {"jacobian": jacobian, "step_size": step, "tol": options.tol / step}
        return base.under(dataclasses.replace(options, **changes))

    def init(key: jax.Array, zero: jax.Array) -> EmulatedState:
        none = jnp.zeros((len(emulator.usual), len(zero)), zero.dtype)
        never = jnp.array(jnp.inf, zero.dtype)
        asked = Asked.empty(plain.num_points, zero, 0, options.workers)
        stage = jnp.int32(_AT_START)
        return EmulatedState(search(none).init(key, zero), none, never, stage, key, asked)

    def ask(state: EmulatedState) -> tuple[jax.Array, EmulatedState]:
        points, inner = search(state.jacobian).ask(state.inner)
        return points, state._replace(inner=inner, asked=state.asked.add(points, points[:, :0]))

    def tell(state: EmulatedState, told: Any, points: Any = None) -> EmulatedState:
        count = plain.num_points if points is None else len(points)
        residuals = read_outcome(told, count, len(emulator.usual)).value
        if points is None:
            numbers, asked = state.asked.close_last()
            return advance(state._replace(asked=asked), numbers[:1], residuals)
        found, asked = state.asked.recall(points)
        stage = jnp.where(found.is_asked.all(), state.stage, _SEARCHING)
        state = state._replace(stage=stage, asked=asked)
        return branch(
            found.is_late.all(),
            lambda: state,
            lambda: advance(state, found.numbers, residuals, points=points),
        )

    def advance(state: EmulatedState, numbers: jax.Array, residuals: Any, **at: Any) -> Any:
        """A stage ends with the residuals at its first point."""
        is_first = numbers == state.asked.first_of_stage * plain.num_points
        ends = is_first.any() & (state.stage < _SEARCHING)
        first = _row(residuals, is_first)
        zero, jumps = jnp.zeros_like(state.x), ends & (state.stage == _AT_START)
        sides = (jnp.asarray(side, zero.dtype) for side in options.box(zero) or (-np.inf, np.inf))
        lower, upper = (zero + side for side in sides)
        start, jacobian = branch(
            jumps,
            lambda: predict(emulator, first, lower, upper),
            lambda: (zero, jnp.zeros_like(state.jacobian)),
        )
        norm = jnp.nan_to_num(_norm(jnp.asarray(first, zero.dtype)), nan=jnp.inf)
        begins_again = jumps | (ends & (norm > state.first_norm))
        inner, jacobian = branch(
            begins_again,
            lambda: (search(jacobian).init(state.key, start), jacobian),
            lambda: (search(state.jacobian).tell(state.inner, residuals, **at), state.jacobian),
        )
        first_norm = jnp.where(jumps, norm, state.first_norm)
        asked = state.asked.begin_stage(begins_again)
        return EmulatedState(inner, jacobian, first_norm, state.stage + ends, state.key, asked)

    def verdict(state: EmulatedState) -> Verdict:
        return search(state.jacobian).verdict(state.inner)

    return Optimizer(init, ask, tell, plain.num_points, verdict=verdict)


def _row(rows: Any, is_wanted: jax.Array) -> Any:
    """Outside `jit`, NumPy's float64 stays as it is."""
    if len(is_wanted) == 1:
        return rows[0]
    return (jnp.asarray(rows) if is_traced(is_wanted) else rows)[is_wanted.argmax()]


def _norm(vector: jax.Array) -> jax.Array:
    """Safe in float32 for residuals whose squares are not."""
    largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return largest * jnp.linalg.norm(vector / largest)
