"""The lowest point of a quadratic within the unit ball and the bounds."""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.linalg import eigh, inverse
from zo_l2l_jax.core.sharding import vary_like
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm, tiny

# The step so far, which variables are held, and whether the walk goes on.
_Walk = tuple[jax.Array, jax.Array, jax.Array]


def in_ball(gradient: jax.Array, curvatures: jax.Array, radius: jax.Array | float) -> jax.Array:
    """Solves the problem without bounds, for a diagonal Hessian in ascending order."""
    curvatures = curvatures + jnp.maximum(-curvatures[0], 0)
    least = 50 * epsilon(gradient) * norm(gradient) / radius

    def refine(_: int, damping: jax.Array) -> jax.Array:
        """Newton's method on the inverse of the step's length (Moré and Sorensen)."""
        step = gradient / (curvatures + damping)
        length = norm(step)
        slope = jnp.sum((step / length) ** 2 / (curvatures + damping)) + tiny(step)
        return jnp.maximum(damping + (length / radius - 1) / slope, least)

    damping = jnp.maximum(jnp.max(jnp.abs(gradient) / radius - curvatures), least)
    return -gradient / (curvatures + jax.lax.fori_loop(0, 6, refine, damping))


def in_ball_and_box(
    gradient: jax.Array,
    hessian: jax.Array,
    rows: jax.Array,
    slopes: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
) -> jax.Array:
    """Also keeps `lower <= rows @ s <= upper`. `slopes` is the gradient along `rows @ s`.

    It walks towards the solution on the free variables, and holds each that meets its bound.
    """
    eye = np.eye(len(gradient), dtype=np.float32)
    widths = norm(rows, 1)
    rows, lower, upper = rows / widths[:, None], lower / widths, upper / widths
    near, rounding = epsilon(rows) ** 0.6, 50 * epsilon(rows)

    def walk(carry: _Walk) -> _Walk:
        step, is_held, _ = carry
        held = rows * is_held[:, None]
        gram = held @ held.T + eye * jnp.where(is_held, rounding, 1)
        onto_held = held.T @ inverse(gram) @ held
        free, fixed = eye - onto_held, onto_held @ step
        reduced = free @ hessian @ free + onto_held * norm(hessian)
        curvatures, axes = eigh(reduced)
        axes = free @ axes
        radius = jnp.sqrt(jnp.maximum(1 - fixed @ fixed, rounding))
        move = (
            fixed - step + axes @ in_ball((gradient + hessian @ fixed) @ axes, curvatures, radius)
        )
        speed = rows @ move
        room = jnp.maximum((jnp.where(speed > 0, upper, lower) - rows @ step) / speed, 0)
        room = jnp.where(is_held | (speed == 0), jnp.inf, room)
        share = jnp.minimum(room.min(), 1)
        return step + share * move, is_held | (room <= share), share < 1

    is_held = jnp.where(slopes > 0, lower > -near, upper < near)
    start = jnp.zeros_like(gradient), is_held, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2], walk, vary_like(start, gradient))[0]
