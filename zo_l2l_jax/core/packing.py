"""Float64 numbers, packed so that a program of 32 bits can carry them unharmed.

In JAX's default mode, many operations round a float64 array in silence, and a TPU has no such
type at all. So a state keeps the bits of its precise numbers, as pairs of 32-bit words.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import PyTree, flatten

# IEEE 754. The high word of a float64 has a sign, 11 bits of exponent and 20 of mantissa.
_SIGN = np.uint32(1 << 31)
_INFINITY32, _INFINITY64 = 0xFF << 23, 0x7FF << 20
_EXPONENT_OFFSET = (1023 - 127) << 20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Slot:
    shape: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree whose floats are in `words`. Its attributes can be read as before."""

    words: Any  # A row for each number, with the low word first.
    skeleton: PyTree  # The tree, with a `_Slot` in place of each array of floats.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(unpack(self), name)


def pack(tree: PyTree, batch_axes: int = 0) -> Packed:
    """Packs the floats of `tree`, whose leaves may share some leading axes."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
    skeleton = jax.tree.map(lambda a: _Slot(np.shape(a)[batch_axes:]) if _is_float(a) else a, tree)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in floats):
        rows = [np.reshape(leaf, (*np.shape(leaf)[:batch_axes], -1)) for leaf in floats]
        return Packed(np.concatenate(rows, -1, dtype="<f8")[..., None].view("<u4"), skeleton)
    flat = flatten(floats)[0]
    is_wide = flat.dtype == np.float64
    words = jax.lax.bitcast_convert_type(flat, np.uint32) if is_wide else _widened(flat)
    return Packed(words, skeleton)


def unpack(tree: PyTree) -> PyTree:
    """Unpacks every `Packed` in `tree`: to NumPy's float64, or if traced, to JAX's widest float."""

    def restore(packed: Packed) -> PyTree:
        flat = _numbers(packed.words)
        parts, structure = jax.tree.flatten(packed.skeleton, lambda node: isinstance(node, _Slot))
        sizes = [math.prod(part.shape) if isinstance(part, _Slot) else 0 for part in parts]
        leaves = (
            flat[..., end - size : end].reshape(flat.shape[:-1] + part.shape)
            if isinstance(part, _Slot)
            else part
            for part, size, end in zip(parts, sizes, itertools.accumulate(sizes), strict=True)
        )
        return jax.tree.unflatten(structure, leaves)

    return jax.tree.map(lambda n: restore(n) if _is_packed(n) else n, tree, is_leaf=_is_packed)


def pack_like(example: PyTree, tree: PyTree) -> PyTree:
    """Undoes `unpack(example)` for a `tree` of the same form."""

    def repack(old: Any, new: PyTree) -> PyTree:
        return jax.device_put(pack(new, old.words.ndim - 2)) if _is_packed(old) else new

    return jax.tree.map(repack, example, tree, is_leaf=_is_packed)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _numbers(words: Any) -> Any:
    if not isinstance(words, jax.core.Tracer):
        return np.ascontiguousarray(words).view("<f8")[..., 0]
    if jax.enable_x64.value:
        return jax.lax.bitcast_convert_type(words, np.float64)
    return _narrowed(words)


def _narrowed(words: jax.Array) -> jax.Array:
    """The nearest float32, found with integers alone. Subnormal numbers become zero."""
    low, high = words[..., 0], words[..., 1]
    size = high & ~_SIGN
    bits = ((size - _EXPONENT_OFFSET) << 3 | low >> 29) + (low >> 28 & 1)
    bits = jnp.where(size < _EXPONENT_OFFSET + (1 << 20), 0, bits)
    bits = jnp.where(size >= _EXPONENT_OFFSET + (_INFINITY32 >> 3), _INFINITY32, bits)
    bits = jnp.where(size > _INFINITY64, _INFINITY32 | 1 << 22, bits)
    return jax.lax.bitcast_convert_type(bits | high & _SIGN, np.float32)


def _widened(numbers: jax.Array) -> jax.Array:
    """The words of the float64 that equals each float32. Subnormal numbers become zero."""
    bits = jax.lax.bitcast_convert_type(numbers, np.uint32)
    size = jnp.where(bits & _INFINITY32 == 0, 0, bits & ~_SIGN)
    high = jnp.where(size >= _INFINITY32, size >> 3 | _INFINITY64, (size >> 3) + _EXPONENT_OFFSET)
    return jnp.stack([size << 29, jnp.where(size == 0, 0, high) | bits & _SIGN], axis=-1)
