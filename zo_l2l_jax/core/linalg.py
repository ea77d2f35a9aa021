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


def _inverse(matrix: jax.Array) -> jax.Array:
    """`jnp.linalg.inv`, whose loop over the pivots would take half of a small step on a CPU."""
    factors, pivots, _ = jax.lax.linalg.lu(matrix)
    # Each pivot swaps two rows. The swaps are composed in pairs, in a few rounds.
    rows = jnp.arange(len(matrix), dtype=pivots.dtype)
    here, there = rows[:, None], pivots[:, None]
    orders = jnp.where(rows[None] == here, there, jnp.where(rows[None] == there, here, rows[None]))
    while (pairs := len(orders) // 2) > 0:
        first, second = orders[: 2 * pairs : 2], orders[1 : 2 * pairs : 2]
        composed = jnp.take_along_axis(first, second, axis=1, mode="promise_in_bounds")
        orders = jnp.concatenate([composed, orders[2 * pairs :]])
    solve = functools.partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    permutation = (rows[None] == orders.T).astype(matrix.dtype)
    return solve(solve(permutation, lower=True, unit_diagonal=True))


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `vmap` loop over the calls of `function` on each device, if there are several CPUs."""

    def call(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu" or jax.local_device_count() == 1:
            return function(*arguments)
        results = _looping(function)(*jax.tree.map(lambda leaf: leaf[None], arguments))
        return jax.tree.map(lambda leaf: leaf[0], results)

    return call


def _looping(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps `function` over a batch. Each `vmap` around it adds to that one batch."""

    @jax.custom_batching.custom_vmap
    def loop(*arguments: Any) -> Any:
        # The batch may be sharded, so each turn of the loop takes one matrix from each shard.
        size = len(jax.tree.leaves(arguments)[0])
        is_one_shard = jax.sharding.get_abstract_mesh().manual_axes
        shards = 1 if is_one_shard else math.gcd(size, jax.device_count())
        turns = jax.tree.map(lambda a: _split(a, shards).swapaxes(0, 1), arguments)
        results = jax.lax.map(lambda turn: jax.vmap(function)(*turn), turns)
        return jax.tree.map(lambda result: _merge(result.swapaxes(0, 1)), results)

    @loop.def_vmap
    def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merged(leaf: jax.Array, has_axis: bool) -> jax.Array:
            return _merge(leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)))

        results = loop(*jax.tree.map(merged, arguments, tuple(is_batched)))
        results = jax.tree.map(lambda result: _split(result, size), results)
        return results, jax.tree.map(lambda _: True, results)

    return loop


def _split(batch: jax.Array, parts: int) -> jax.Array:
    return batch.reshape(parts, len(batch) // parts, *batch.shape[1:])


def _merge(parts: jax.Array) -> jax.Array:
    return jax.lax.collapse(parts, 0, 2)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """The inverse of one matrix. Unlike the loop itself, it can be differentiated in reverse."""
    return one_at_a_time(_inverse)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


eigh = one_at_a_time(functools.partial(jnp.linalg.eigh, symmetrize_input=False))
