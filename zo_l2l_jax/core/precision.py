"""Float64 for our own steps, inside a program that may be float32 everywhere else."""

from collections.abc import Callable
from typing import Any

import jax

from zo_l2l_jax.core.step import full_precision


def in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function` in JAX's 64-bit mode. Whatever is traced must be among its arguments.

    `vmap` would replay the function in the caller's mode, which rounds its constants and mixes
    the types. So it is batched by a rule that enters the 64-bit mode again.
    """
    jitted = jax.jit(function)
    batchable = jax.custom_batching.custom_vmap(jitted)

    @batchable.def_vmap
    def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched))
        outputs = in_float64(jax.vmap(function, axes, axis_size=size))(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def call(*arguments: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        with jax.enable_x64(), full_precision():
            return (batchable if is_traced else jitted)(*arguments)

    return call
