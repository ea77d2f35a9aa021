"""What lets an optimizer's functions run on any mesh of devices, whatever they compute.

Under `shard_map`, and on a mesh with explicit axes, the type of an array says how it is spread
over the devices. JAX then refuses operations, and loops, whose types do not agree.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.trees import PyTree, is_traced, select


def vary_like(tree: PyTree, like: PyTree) -> PyTree:
    """Under `shard_map`, marks the leaves as differing between devices wherever `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(like)))

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _varying_axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying if is_traced(leaf) else frozenset()


def cond(condition: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], x: Any) -> Any:
    """`lax.cond`. Under `shard_map` both branches run, since JAX could not batch it there."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return select(condition, if_true(x), if_false(x))
    return jax.lax.cond(condition, if_true, if_false, x)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    """`lax.switch`, on the same terms as `cond`."""
    first, *rest = branches
    if not rest:
        return first()
    return cond(index <= 0, lambda _: first(), lambda later: switch(later - 1, rest), index)


def on_any_mesh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function`, and leaves it to the compiler to shard its work.

    The results are replicated over explicit axes, except for any that `vmap` maps. Under
    `shard_map`, they all vary wherever an argument does.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def call(arrays: dict[int, jax.Array]) -> Any:
        # What is not JAX's stays as it is, since JAX would round NumPy's float64.
        arrays = vary_like(arrays, arrays)
        merged = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        return vary_like(function(*jax.tree.unflatten(structure, merged)), arrays)

    mesh = explicit_mesh(arrays)
    if mesh is None:
        return (
            call(arrays) if jax.sharding.get_abstract_mesh().manual_axes else function(*arguments)
        )
    automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
    return _call_on(mesh, automatic, arrays)


def explicit_mesh(tree: PyTree) -> Any:
    """The current mesh, or else that of an array in `tree`, if it has explicit axes."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and jax.device_count() > 1:
        meshes = (_sharding(leaf).mesh for leaf in jax.tree.leaves(tree))
        mesh = next((own for own in meshes if not own.empty), mesh)
    return mesh if mesh.explicit_axes else None


def shard_like(tree: PyTree, like: PyTree) -> PyTree:
    """Gives each leaf, or each row of a batch, the explicit sharding of that leaf of `like`."""

    def shard(leaf: jax.Array, example: Any) -> jax.Array:
        spec = _sharding(example).spec
        batch = (None,) * (jnp.ndim(leaf) - jnp.ndim(example))
        return jax.reshard(leaf, jax.P(*batch, *spec)) if any(spec) else leaf

    mesh = explicit_mesh(like)
    if mesh is None:
        return tree
    return _call_on(mesh, lambda own: jax.tree.map(shard, own, like), tree)


def _sharding(leaf: Any) -> Any:
    return jax.typeof(leaf if isinstance(leaf, jax.Array) else 0).sharding


def _call_on(mesh: Any, function: Callable[[PyTree], Any], tree: PyTree) -> Any:
    """`function(tree)` with `mesh`, which the arrays are on, as the current one."""
    if not jax.sharding.get_abstract_mesh().empty:
        return function(tree)
    if not is_traced(tree):
        own = next(leaf for leaf in jax.tree.leaves(tree) if not _sharding(leaf).mesh.empty)
        with jax.set_mesh(own.sharding.mesh):
            return function(tree)

    @jax.jit  # A tracer does not name its devices, and only a compiled call can do without.
    def call(tree: PyTree) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return function(tree)

    return call(tree)
