"""Factorizations that can be batched while several CPU devices are at work.

jaxlib splits a batch of matrices over its pool of threads, and waits for the parts. The devices
run on that pool too. Once each of its threads is a device that waits, the program hangs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `vmap` loop over the calls of `function` on each device, if there are several CPUs."""
    looping = jax.custom_batching.custom_vmap(function)

    @looping.def_vmap
    def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        # The batch may be sharded, so each turn of the loop takes one matrix from each shard.
        is_local = jax.sharding.get_abstract_mesh().manual_axes
        shards = 1 if is_local else math.gcd(size, jax.device_count())

        def to_turns(leaf: jax.Array, has_batch: bool) -> jax.Array:
            leaf = leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(shards, -1, *leaf.shape[1:]).swapaxes(0, 1)

        def loop(turns: Any) -> Any:
            return jax.lax.map(lambda turn: jax.vmap(function)(*turn), turns)

        turns = one_at_a_time(loop)(jax.tree.map(to_turns, arguments, tuple(is_batched)))
        results = jax.tree.map(lambda r: r.swapaxes(0, 1).reshape(size, *r.shape[2:]), turns)
        return results, jax.tree.map(lambda _: True, results)

    def call(*arguments: Any) -> Any:
        shares_threads = jax.default_backend() == "cpu" and jax.local_device_count() > 1
        return (looping if shares_threads else function)(*arguments)

    return call


inverse = one_at_a_time(jnp.linalg.inv)
eigh = one_at_a_time(functools.partial(jnp.linalg.eigh, symmetrize_input=False))
