"""Spreading independent problems over every device of every host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

_AXIS = "problems"
_ACCELERATOR_CHUNK_SIZE = 64


def default_chunk_size() -> int:
    """How many problems a device runs side by side: one fits a CPU's cache best."""
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_SIZE


def map_over_devices(
    function: Callable[[Any, Any], Any], shared: Any, items: Any, *, chunk_size: int | None = None
) -> Any:
    """Computes `function(shared, item)` along the leading axis of `items`. Call it under `jit`.

    Args:
      function: a pure function of one item.
      shared: a pytree that every device gets whole.
      items: a pytree of arrays with a common leading axis, of any length.
      chunk_size: how many items a device vectorizes; it takes such chunks in turn.

    Returns:
      The stacked results, readable on every host.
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
        on_each_device,
        mesh=Mesh(np.array(jax.devices()), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, jax.tree.map(lambda leaf: leaf[padded], items))
    return jax.tree.map(lambda leaf: leaf[:count], results)
