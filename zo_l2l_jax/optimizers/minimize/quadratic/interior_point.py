"""The lowest point of a smooth model under constraints, by a primal-dual interior-point method.

It minimizes the exact penalty `f(s) + sum(above * max(c, 0) + below * max(-c, 0))`, as Gould, Orban
and Toint do, so the constraints need not be consistent. Each is written as `c = excess - slack`,
and its multiplier stays between `-below` and `above`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import eigh
from zo_l2l_jax.core.sharding import vary_like
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm

_MOST_ITERATIONS = 40
_TO_BOUNDARY = 0.995  # The share of the way to 0 that a positive variable may go in one iteration.
_LONGEST_MOVE = 0.7  # There is no line search, and the model is meant for the unit ball.
_FASTEST_CUT = 0.03  # Of the barrier, after a full step.

# Takes a step and multipliers. Returns the objective's gradient, the constraints, their gradients
# as columns, and the Hessian of the Lagrangian. All should vary by about 1 across the unit ball.
Derivatives = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array, jax.Array]]


class _Iterate(NamedTuple):
    step: jax.Array
    parts: jax.Array  # The excesses and the slacks.
    duals: jax.Array  # How far the multipliers are from their upper and lower limits.
    cut: jax.Array  # The factor on the barrier.
    is_done: jax.Array
    iteration: jax.Array


def minimize_penalty(
    derivatives: Derivatives, start: jax.Array, above: jax.Array, below: jax.Array, barrier: float
) -> tuple[jax.Array, jax.Array]:
    """Returns the step and the multipliers. `barrier` is the first weight of the logarithms."""
    finest, damping = epsilon(start) ** 0.7, epsilon(start) ** 0.55
    signs = jnp.array([[1], [-1]], start.dtype)

    def newton(now: _Iterate) -> _Iterate:
        multipliers = now.duals[1] - below
        gradient, levels, slopes, hessian = derivatives(now.step, multipliers)
        gap = jnp.mean(now.parts * now.duals)
        central = jnp.maximum(now.cut * gap, finest) / now.duals
        misses = levels - central[0] + central[1]
        # The damping bounds the system's condition, and does not move its solution.
        stiffness = 1 / (jnp.sum(now.parts / now.duals, axis=0) + damping)
        curvatures, axes = eigh(hessian + (slopes * stiffness) @ slopes.T)
        pull = (gradient + slopes @ (multipliers + stiffness * misses)) @ axes
        move = -axes @ (pull / (jnp.abs(curvatures) + finest))
        dual_moves = -signs * stiffness * (misses + move @ slopes)
        part_moves = central - now.parts * (1 + dual_moves / now.duals)
        primal = jnp.minimum(_longest(now.parts, part_moves), _LONGEST_MOVE / norm(move))
        dual = _longest(now.duals, dual_moves)
        return _Iterate(
            now.step + primal * move,
            now.parts + primal * part_moves,
            now.duals + dual * dual_moves,
            jnp.maximum((1 - jnp.minimum(primal, dual)) ** 2, _FASTEST_CUT),
            ~((gap > 10 * finest) | (norm(move) > finest**0.5)),
            now.iteration + 1,
        )

    # The first point lies on the central path of each constraint alone.
    halves, least = derivatives(start, jnp.zeros_like(above))[1] / 2, barrier / (above + below)
    larger = jnp.abs(halves) + jnp.sqrt(halves**2 + least**2)
    parts = least + jnp.where(signs * halves > 0, larger, least**2 / larger)
    first = _Iterate(start, parts, barrier / parts, jnp.ones_like(larger[0]), False, jnp.int32(0))  # type: ignore[arg-type]
    last = jax.lax.while_loop(
        lambda now: ~now.is_done & (now.iteration < _MOST_ITERATIONS),
        newton,
        vary_like(jax.tree.map(jnp.asarray, first), parts),
    )
    return last.step, last.duals[1] - below


def _longest(positive: jax.Array, moves: jax.Array) -> jax.Array:
    """The largest share of the moves, up to 1, that keeps all positive."""
    return 1 / jnp.maximum(jnp.max(-moves / positive) / _TO_BOUNDARY, 1)
