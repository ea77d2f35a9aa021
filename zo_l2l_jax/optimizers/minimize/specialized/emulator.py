"""A family's residuals as a cheap function, whose minimum predicts a new problem's solution.

When one model is fitted to many series, a move changes the residuals of all alike. So with the
residuals :math:`r_0` at the start, a problem's residuals anywhere are about
:math:`r_0 + g(z, r_0)`, where :math:`g` is learned once for the family. It is the mean of a
Gaussian process, an emulator in the sense of Kennedy and O'Hagan (2001).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import one_at_a_time
from zo_l2l_jax.core.precision import in_widest_floats
from zo_l2l_jax.core.sharding import vary_like

_NUM_STARTS = 4  # With one, a tenth of the benchmark's birth rates end in a worse minimum.
_NUM_ITERATIONS = 20
# Levenberg and Marquardt's damping, as a share of the sum of squares, and how a step changes it.
_FIRST_DAMPING, _ON_SUCCESS, _ON_FAILURE = 0.01, 1 / 3, 5.0

_solve = one_at_a_time(functools.partial(jax.scipy.linalg.solve, assume_a="pos"))


class Emulator(NamedTuple):
    """Its input is a point and the features of a problem. Its output is how the residuals change.

    Attributes:
      usual: the training problems' mean residuals at the start.
      to_features: maps the difference from those to a few features.
      rates: one over the kernel's length, for each entry of the input.
      centres: the inputs that were evaluated, times the rates.
      weights: the pull of each centre on the output.
      basis: orthonormal columns that map the output to the residuals.
      solutions: those of the training problems.
    """

    usual: Any
    to_features: Any
    rates: Any
    centres: Any
    weights: Any
    basis: Any
    solutions: Any

    def change(self, z: jax.Array, features: jax.Array) -> jax.Array:
        """From the residuals at the start to those at `z`, along the basis."""
        offsets = self.centres - (jnp.concatenate([z, features]) * self.rates)[None]
        return jnp.exp(-jnp.sum(offsets**2, axis=1) / 2) @ self.weights

    def features(self, first: jax.Array) -> jax.Array:
        """What the residuals at the start say of a problem."""
        return (first - self.usual) @ self.to_features


@in_widest_floats
def predict(
    emulator: Emulator, first: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The emulated solution within the bounds and the Jacobian there, in the dtype of `lower`.

    It prefers float64, because the weights of so smooth a kernel are large and cancel.
    """
    emulator = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), emulator)
    first = jnp.where(jnp.isfinite(first), first, emulator.usual)
    features, along = emulator.features(first), first @ emulator.basis
    unexplained = jnp.sum((first - emulator.basis @ along) ** 2)

    def residuals(z: jax.Array) -> jax.Array:
        return along + emulator.change(z, features)

    def total(z: jax.Array) -> jax.Array:
        return unexplained + jnp.sum(residuals(z) ** 2)

    def lowest(points: jax.Array, count: int) -> jax.Array:
        # JAX cannot lower a ranking of float64 inside a program that is otherwise float32.
        ranks = -jnp.log(jax.vmap(total)(points)).astype(jnp.float32)
        return points[jax.lax.top_k(ranks, count)[1]]

    def step(z: jax.Array, damping: jax.Array) -> tuple[jax.Array, jax.Array]:
        jacobian, value = jax.jacfwd(residuals)(z), total(z)
        gradient = residuals(z) @ jacobian
        is_free = jnp.where(gradient > 0, z > lower, z < upper)
        free = jacobian * is_free[None]
        system = free.T @ free + damping * value * jnp.eye(len(z))
        move = _solve(system, is_free * gradient)
        moved = jnp.clip(z - move, lower, upper)
        is_lower = total(moved) < value
        damping *= jnp.where(is_lower, _ON_SUCCESS, _ON_FAILURE)
        return jnp.where(is_lower, moved, z), damping

    known = jnp.clip(emulator.solutions, lower[None], upper[None])
    starts = lowest(known, min(_NUM_STARTS, len(known)))
    carry = vary_like((starts, jnp.full(len(starts), _FIRST_DAMPING)), first)
    ends, _ = jax.lax.fori_loop(0, _NUM_ITERATIONS, lambda _, each: jax.vmap(step)(*each), carry)
    solution = lowest(ends, 1)[0]
    jacobian = emulator.basis @ jax.jacfwd(residuals)(solution)
    return solution.astype(lower.dtype), jacobian.astype(lower.dtype)
