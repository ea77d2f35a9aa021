"""Spreading independent problems over every device of every host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

_AXIS = "problems"
_ACCELERATOR_CHUNK_SIZE = 64


def default_chunk_size() -> int:
    """How many problems a device runs side by side: one fits a CPU's cache best."""
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_SIZE


def map_over_devices(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    *,
    chunk_size: int | None = None,
    gather: bool = True,
) -> Any:
    """Computes `function(shared, item)` along the leading axis of `items`. Call it under `jit`.

    Args:
      function: a pure function of one item.
      shared: a pytree that every device gets whole.
      items: a pytree of arrays with a common leading axis, of any length.
      chunk_size: how many items a device vectorizes; it takes such chunks in turn.
      gather: whether every device gets all results. XLA aborts a CPU device that waits 40 s for
        another, so for work of uneven length pass False, a multiple of the device count of
        items, and the results to `fetch`.

    Returns:
      The stacked results.
    """
    count = len(jax.tree.leaves(items)[0])
    chunk_size = chunk_size or default_chunk_size()

    def on_one_device(shared: Any, items: Any) -> Any:
        batch_size = None if chunk_size == 1 else chunk_size
        return jax.lax.map(functools.partial(function, shared), items, batch_size=batch_size)

    def on_each_device(shared: Any, items: Any) -> Any:
        return jax.lax.all_gather(on_one_device(shared, items), _AXIS, tiled=True)

    if jax.device_count() == 1:
        return on_one_device(shared, items)

    # Repeating the last item evens out the shares; its extra results are dropped.
    padded = jnp.minimum(jnp.arange(count + -count % jax.device_count()), count - 1)
    results = jax.shard_map(
        on_each_device if gather else on_one_device,
        mesh=Mesh(np.array(jax.devices()), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec() if gather else PartitionSpec(_AXIS),
        check_vma=False,
    )(shared, jax.tree.map(lambda leaf: leaf[padded], items))
    return jax.tree.map(lambda leaf: leaf[:count], results) if gather else results


def fetch(results: Any) -> Any:
    """Waits for results that lie on several devices or hosts, and returns them as NumPy arrays."""
    results = jax.block_until_ready(results)
    if jax.process_count() == 1:
        return jax.device_get(results)
    return multihost_utils.process_allgather(results, tiled=True)
