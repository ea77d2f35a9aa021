"""Standard normal noise, which dominates a step on a cheap objective."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike


def standard_normal(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """N(0, 1) draws with 23 random bits each, several times faster than `jax.random.normal`.

    JAX's generator runs 20 rounds of Threefry for every number. Here it draws only two secret
    words, and each number is its own index hashed with them.
    """
    # Without the barrier XLA draws them again inside each operation that reads them.
    return jax.lax.optimization_barrier(hashed_normal(draw_secrets(key), shape, dtype))


def draw_secrets(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """The two words for each of so many calls of `hashed_normal`."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def hashed_normal(secrets: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """XLA fuses these draws into what reads them, so they need no memory."""
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for secret in secrets:
        bits = _avalanche(bits ^ secret)
    uniform = ((bits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1  # Strictly inside (-1, 1).
    return (math.sqrt(2) * jax.lax.erf_inv(uniform)).astype(dtype)


def _avalanche(x: jax.Array) -> jax.Array:
    """MurmurHash3's finalizer: every input bit flips each output bit half of the time."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
