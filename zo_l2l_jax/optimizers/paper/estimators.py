"""Gradient estimates from function values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp


def gaussian_estimate(values: jax.Array, directions: jax.Array, mu: float) -> jax.Array:
    """The paper's equation 1: `mean_i (f(x + mu u_i) - f(x)) / mu * u_i`.

    Args:
      values: `f(x)`, then `f(x + mu u_i)` for each direction.
      directions: the q directions `u_i`, as rows.
      mu: the smoothing parameter.
    """
    slopes = jnp.asarray((values[1:] - values[0]) / mu, directions.dtype)
    return jnp.dot(slopes, directions, precision="highest") / len(directions)


def coordinatewise_estimate(
    objective: Callable[[jax.Array], jax.Array], x: jax.Array, mu: float, chunk_size: int = 64
) -> jax.Array:
    """The paper's equation 5: a central difference along each coordinate.

    Args:
      objective: maps a batch of points to their values.
      x: a vector of length d.
      mu: the smoothing parameter.
      chunk_size: the coordinates in one call of `objective`, so memory is O(chunk_size * d).
    """
    chunk_size = min(chunk_size, x.size)

    def differences(first: jax.Array) -> jax.Array:
        offsets = mu * jax.nn.one_hot(first + jnp.arange(chunk_size), x.size, dtype=x.dtype)
        ahead, behind = jnp.split(objective(jnp.concatenate([x + offsets, x - offsets])), 2)
        return (ahead - behind) / (2 * mu)

    return jax.lax.map(differences, jnp.arange(0, x.size, chunk_size)).ravel()[: x.size]
