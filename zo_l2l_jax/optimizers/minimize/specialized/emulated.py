"""A least-squares search that begins with a jump to the solution that an emulator predicts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.optimizer import Optimizer, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.values import read_values
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator, predict
from zo_l2l_jax.optimizers.minimize.specialized.stages import branch

_STEP_AFTER_JUMP = 0.1  # Of the solutions' spread: about as far as an emulator misses.


class EmulatedState(NamedTuple):
    inner: Any
    jacobian: jax.Array  # The search's prior. Zeros stand for none.
    first_norm: jax.Array  # Of the residuals at the start.
    num_steps: jax.Array
    key: jax.Array

    @property
    def x(self) -> jax.Array:
        return self.inner.x


def emulated(base: Optimizer, emulator: Emulator) -> Optimizer:
    """Evaluates 0, then runs `base` from the predicted solution, with the predicted Jacobian.

    If that point is worse than 0, the problem is unlike the family, and `base` runs from 0 with no
    prior. It does so at once unless it is told as many residuals as the emulator knows.
    """
    return configured(functools.partial(_build, base, emulator), base.needs, base.options)


def _build(base: Optimizer, emulator: Emulator, options: Options) -> Optimizer:
    plain = base.under(options)
    if options.num_residuals != len(emulator.usual):
        return plain

    def search(jacobian: jax.Array) -> Optimizer:
        step = jnp.where(jacobian.any(), _STEP_AFTER_JUMP, 1)
        changes = {"jacobian": jacobian, "step_size": step, "tol": options.tol / step}
        return base.under(dataclasses.replace(options, **changes))

    def init(key: jax.Array, zero: jax.Array) -> EmulatedState:
        none = jnp.zeros((len(emulator.usual), len(zero)), zero.dtype)
        never = jnp.array(jnp.inf, zero.dtype)
        return EmulatedState(search(none).init(key, zero), none, never, jnp.int32(0), key)

    def ask(state: EmulatedState) -> tuple[jax.Array, EmulatedState]:
        points, inner = search(state.jacobian).ask(state.inner)
        return points, state._replace(inner=inner)

    def tell(state: EmulatedState, residuals: Any) -> EmulatedState:
        residuals = read_values(residuals, (plain.num_points, len(emulator.usual)))
        zero, is_first = jnp.zeros_like(state.x), state.num_steps == 0
        sides = (jnp.asarray(side, zero.dtype) for side in options.box(zero) or (-np.inf, np.inf))
        lower, upper = (zero + side for side in sides)
        start, jacobian = branch(
            is_first,
            lambda: predict(emulator, residuals[0], lower, upper),
            lambda: (zero, jnp.zeros_like(state.jacobian)),
        )
        norm = jnp.nan_to_num(_norm(jnp.asarray(residuals[0], zero.dtype)), nan=jnp.inf)
        has_missed = (state.num_steps == 1) & (norm > state.first_norm)
        inner, jacobian = branch(
            is_first | has_missed,
            lambda: (search(jacobian).init(state.key, start), jacobian),
            lambda: (search(state.jacobian).tell(state.inner, residuals), state.jacobian),
        )
        first_norm = jnp.where(is_first, norm, state.first_norm)
        return EmulatedState(inner, jacobian, first_norm, state.num_steps + 1, state.key)

    def verdict(state: EmulatedState) -> Verdict:
        return search(state.jacobian).verdict(state.inner)

    return Optimizer(init, ask, tell, plain.num_points, verdict=verdict)


def _norm(vector: jax.Array) -> jax.Array:
    """Safe in float32 for residuals whose squares are not."""
    largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return largest * jnp.linalg.norm(vector / largest)
