"""`jax.random.bits` with its rounds unrolled. On a CPU, JAX's loop took a third of a step."""

import jax
import jax.numpy as jnp

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def random_words(key: jax.Array, count: int) -> jax.Array:
    """Threefry-2x32 (Salmon et al., 2011) of each index, folded into one uint32."""
    first, second = jax.random.key_data(key)[:2]
    schedule = (first, second, first ^ second ^ jnp.uint32(_PARITY))
    left, right = first, second + jnp.arange(count, dtype=jnp.uint32)
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left += right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left += schedule[block % 3]
        right += schedule[(block + 1) % 3] + block
    # Without the barrier XLA draws them again inside each operation that reads them.
    return jax.lax.optimization_barrier(left ^ right)
