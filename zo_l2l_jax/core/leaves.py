"""The leaves of a state as plain arrays, which a file can hold. PRNG keys need converting."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def to_numpy(leaf: Any) -> np.ndarray:
    """An array, or a key's bits."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def from_numpy(array: np.ndarray, example: Any) -> Any:
    """Undoes `to_numpy`, given a leaf of the same kind."""
    if _is_key(example):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(example))
    if not isinstance(example, jax.Array):
        return array
    with jax.enable_x64(jax.enable_x64.value or example.dtype == np.float64):
        return jnp.asarray(array)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
