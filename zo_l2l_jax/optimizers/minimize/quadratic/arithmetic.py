"""Small numerical helpers that work in float32 and float64 alike."""

import jax
import jax.numpy as jnp


def largest(scores: jax.Array, count: int) -> jax.Array:
    """The indices of the highest scores.

    JAX cannot lower an argmax of float64 inside a program that is otherwise float32.
    """
    scores = scores.astype(jnp.float32)
    if count == 1:
        return jax.lax.argmax(scores, 0, jnp.int32)[None]
    return jax.lax.top_k(scores, count)[1]


def norm(array: jax.Array, axis: int | None = None) -> jax.Array:
    """The Euclidean norm, but never 0."""
    return jnp.sqrt(jnp.sum(array * array, axis) + tiny(array))


def tiny(like: jax.Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** 0.9


def epsilon(like: jax.Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
