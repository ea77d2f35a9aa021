"""Compiling each program once, however often an equal optimizer or function is passed anew."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import jaxlib
import numpy as np
from flax import struct

from zo_l2l_jax.core.equality import content_key, program_key
from zo_l2l_jax.core.step import full_precision

_PROGRAMS_KEPT = 48  # Each takes a few megabytes.
_OPTIMIZERS_KEPT = 64

P = ParamSpec("P")
T = TypeVar("T")


def compiled(
    function: Callable[..., Any],
    like: Any,
    *,
    hastily: bool = False,
    donate: tuple[int, ...] = (),
    **static: Hashable,
) -> Any:
    """`jit(function)`, for arguments that have the form of the pytree `like`.

    `jax.jit` would keep thousands of programs alive. This keeps those used last. `hastily`
    compiles for a CPU in a fifth of the time, to slower code. The arguments at the positions
    `donate` give their memory to the results, and cannot be used afterwards.
    """
    leaves, structure = jax.tree.flatten(like)
    form = (structure, tuple(map(jax.typeof, leaves)))
    return _program(function, form, tuple(static.items()), hastily, donate)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _program(
    function: Callable[..., Any], form: Hashable, static: tuple, hastily: bool, donate: tuple
) -> Callable[..., Any]:
    options = _cpu_options(hastily) if jax.default_backend() == "cpu" else {}
    function = functools.partial(function, **dict(static))
    return jax.jit(function, donate_argnums=donate, compiler_options=options or None)


def _cpu_options(hastily: bool) -> dict[str, Any]:
    """By version, since XLA refuses an option that it does not know."""
    options: dict[str, Any] = {}
    if jaxlib.__version__ == "0.10.2":
        # Its fusion of a product with a sum reads past the end of a broadcast operand.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if hastily:
        options["xla_backend_optimization_level"] = 0
        if jaxlib.__version__.startswith("0.10."):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


@dataclasses.dataclass(frozen=True)
class _Code:
    """A traced function, equal to any other that is proven to compute the same."""

    token: object
    evaluate: Callable[..., Any] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _token(key: Hashable) -> object:
    """Stands for a key, which is too long to compare at each call of a program."""
    return object()


@jax.custom_jvp
def _without_derivative(value: jax.Array) -> jax.Array:
    return value


@_without_derivative.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise NotImplementedError("Traced functions share a program whatever their derivative rules.")


@struct.dataclass
class Traced:
    """A user's JAX function as a pytree, whose leaves are the arrays that it closes over.

    A function may read data that has changed since its last use, so its identity says nothing.
    It is traced anew, which is quick, and shares the programs of any function with the same
    `program_key`. It gives values, and no derivatives.
    """

    code: _Code = struct.field(pytree_node=False)
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Any) -> "Traced":
        """Traces `function`, which returns one array, for arguments like `examples`."""
        with full_precision():
            # The lambda is new to JAX, which would otherwise remember an earlier trace.
            closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
        jaxpr = closed.jaxpr

        @full_precision()
        def evaluate(constants: list[Any], *arguments: Any) -> jax.Array:
            value = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))[0]
            return _without_derivative(value)

        return cls(_Code(_token(program_key(jaxpr)), evaluate), list(map(_unpinned, closed.consts)))

    def __call__(self, *arguments: Any) -> jax.Array:
        return self.code.evaluate(self.constants, *arguments)


def _unpinned(constant: Any) -> Any:
    """On a device, but not bound to it, so that other devices can share it."""
    if isinstance(constant, jax.Ref):
        return constant
    is_pinned = isinstance(constant, jax.Array) and constant.committed
    return jax.device_put(jax.device_get(constant) if is_pinned else constant)


def memoized(factory: Callable[P, T]) -> Callable[P, T]:
    """Makes a factory return the same object for equal numbers, strings and weights.

    An optimizer's functions are known by their identity, so only then are its programs reused.
    """
    signature = inspect.signature(factory)

    @functools.lru_cache(maxsize=_OPTIMIZERS_KEPT)
    def slot(key: Hashable) -> list[T]:
        return []

    @functools.wraps(factory)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = signature.bind(*args, **kwargs)
        leaves, structure = jax.tree.flatten((bound.args, bound.kwargs))
        contents = tuple(map(content_key, leaves))
        if None in contents:
            return factory(*args, **kwargs)
        # The arrays that a factory makes depend on these settings, and must outlive any trace.
        made = slot((structure, contents, jax.enable_x64.value, jax.sharding.get_abstract_mesh()))
        if not made:
            with jax.ensure_compile_time_eval():
                args, kwargs = jax.tree.unflatten(structure, map(_own_copy, leaves))
                made.append(factory(*args, **kwargs))
        return made[0]

    return wrapper


def _own_copy(leaf: Any) -> Any:
    """The caller may change or donate its arrays afterwards."""
    return leaf.copy() if isinstance(leaf, np.ndarray | jax.Array) else leaf
