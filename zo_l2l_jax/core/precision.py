"""Float64 for our own steps, inside a program that may be float32 everywhere else."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from zo_l2l_jax.core.packing import pack, unpack
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.core.trees import PyTree, is_traced

_NARROWER = {np.dtype(np.float64): np.float32, np.dtype(np.int64): np.int32}


def in_widest_floats(
    function: Callable[..., Any], packs: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """Compiles `function` in JAX's 64-bit mode or, for a TPU, in its 32-bit mode.

    Args:
      function: works in the dtype `jnp.result_type(float)`, and gets its arguments unpacked.
        Whatever is traced must be among them.
      packs: the fields of its result that a caller in the 32-bit mode gets as `Packed`.
    """

    def unpacking(fields: tuple[str, ...], *arguments: Any) -> Any:
        result = function(*unpack(arguments))
        packed = {name: pack(getattr(result, name)) for name in fields}
        return result._replace(**packed) if packed else result

    for_64_bits = _widest(functools.partial(unpacking, ()))
    for_32_bits = _widest(functools.partial(unpacking, packs))

    def call(*arguments: Any) -> Any:
        if jax.enable_x64.value:
            return for_64_bits(*arguments, is_sealed=False)
        if not is_traced(arguments):
            return for_32_bits(*arguments, is_sealed=False)
        # A traced program can be lowered for any platform, so its constants are packed too.
        arguments = jax.tree.map(lambda a: pack(a) if _is_wide_constant(a) else a, arguments)
        return for_32_bits(*arguments, is_sealed=True)

    return call


def _is_wide_constant(leaf: Any) -> bool:
    is_wide = isinstance(leaf, float) or getattr(leaf, "dtype", None) == np.float64
    return is_wide and not is_traced(leaf)


def _widest(function: Callable[..., Any]) -> Callable[..., Any]:
    """Runs `function` in the widest mode that the platform has.

    `vmap` would replay it in the caller's mode, which rounds its constants and mixes the types.
    So it is batched by a rule that enters the right mode again.
    """
    jitted = jax.jit(function)

    @jax.jit
    def sealed(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        traced = jitted.trace(*arguments)
        types = tuple(traced.jaxpr.out_avals)
        results = sealed_call.bind(*leaves, function=jitted, structure=structure, types=types)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    def call(*arguments: Any, is_sealed: bool) -> Any:
        chosen = sealed if is_sealed or jax.default_backend() == "tpu" else jitted

        def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
            axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched))
            batched = _widest(jax.vmap(function, axes, axis_size=size))
            results = batched(*arguments, is_sealed=is_sealed)
            return results, jax.tree.map(lambda _: True, results)

        with jax.enable_x64(), full_precision():
            if not is_traced(arguments):
                return chosen(*arguments)
            batchable = jax.custom_batching.custom_vmap(chosen)
            batchable.def_vmap(batch)
            return batchable(*arguments)

    return call


def lowering(has_float64: bool) -> Callable[..., Any]:
    """The rule that lowers a `sealed_call` for a platform with float64, or for one without."""

    @full_precision()
    @jax.enable_x64()
    def run(*leaves: Any, function: Any, structure: Any, types: Any) -> list[Any]:
        if not has_float64:
            leaves = tuple(_cast(leaf, _NARROWER.get(leaf.dtype, leaf.dtype)) for leaf in leaves)
        with jax.enable_x64(has_float64):
            results = jax.tree.leaves(function(*structure.unflatten(leaves)))
        return [_cast(result, like.dtype) for result, like in zip(results, types, strict=True)]

    return mlir.lower_fun(run, multiple_results=True)


# JAX expands some operations only when it lowers a program, in the mode that holds then. This
# primitive hides a function until that moment, when the platform is known too, and sets the mode.
sealed_call = Primitive("sealed_call")
sealed_call.multiple_results = True
sealed_call.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(sealed_call, lowering(has_float64=True))
mlir.register_lowering(sealed_call, lowering(has_float64=False), platform="tpu")


def _cast(leaf: Any, dtype: Any) -> Any:
    return leaf if leaf.dtype == dtype else leaf.astype(dtype)


def reduce_exactly(state: Any) -> tuple[Any, ...]:
    """A `__reduce__` for a named tuple. Unpickling would otherwise round its float64 arrays."""
    return type(state), jax.tree.map(_exactly, tuple(state))


def _exactly(leaf: PyTree) -> Any:
    is_wide = isinstance(leaf, jax.Array) and _is_wide_constant(leaf)
    return _Float64(np.asarray(leaf)) if is_wide else leaf


class _Float64:
    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return _put_float64, (self.array,)


def _put_float64(array: np.ndarray) -> jax.Array:
    with jax.enable_x64():
        return jax.device_put(array)
