"""Compiling each program once, however often an equal optimizer or function is passed anew."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from flax import struct

from zo_l2l_jax.core.step import full_precision

_PROGRAMS_KEPT = 48  # Each takes a few megabytes.
_OPTIMIZERS_KEPT = 64
_CALLS_PYTHON = re.compile(r"custom_call @\w*callback|stablehlo\.send")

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
    options: dict[str, Any] = {}
    if hastily and jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 0
        if jax.__version__.startswith("0.10."):  # XLA refuses an option that it does not know.
            options["xla_cpu_use_fusion_emitters"] = False
    function = functools.partial(function, **dict(static))
    return jax.jit(function, donate_argnums=donate, compiler_options=options or None)


@dataclasses.dataclass(frozen=True)
class _Code:
    """A traced function, equal to any other that lowers to the same text."""

    fingerprint: Hashable
    evaluate: Callable[..., Any] = dataclasses.field(compare=False)


@struct.dataclass
class Traced:
    """A user's JAX function as a pytree, whose leaves are the arrays that it closes over.

    A function may read data that has changed since its last use, so its identity says nothing.
    It is traced anew, which is quick, and shares the programs of any function with the same code.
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

            def evaluate(constants: list[Any], *arguments: Any) -> jax.Array:
                return jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))[0]

            constants = list(map(_unpinned, closed.consts))
            text = jax.jit(evaluate, keep_unused=True).lower(constants, *examples).as_text()
        # The text does not say which Python function a callback calls.
        is_opaque = _CALLS_PYTHON.search(text)
        fingerprint = object() if is_opaque else hashlib.sha256(text.encode()).digest()
        return cls(_Code(fingerprint, evaluate), constants)

    def __call__(self, *arguments: Any) -> jax.Array:
        return self.code.evaluate(self.constants, *arguments)


def _unpinned(constant: Any) -> Any:
    """On a device, but not bound to it, so that other devices can share it."""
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
        leaves, structure = jax.tree.flatten(dict(signature.bind(*args, **kwargs).arguments))
        if not all(map(_is_plain_data, leaves)):
            return factory(*args, **kwargs)
        made = slot((structure, tuple(map(_content, leaves))))
        if not made:
            # The caller may change its own arrays and dictionaries afterwards.
            copies = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
            made.append(factory(**jax.tree.unflatten(structure, copies)))  # type: ignore[call-arg]
        return made[0]

    return wrapper


def _is_plain_data(leaf: Any) -> bool:
    is_data = isinstance(leaf, int | float | str | np.number | np.ndarray | jax.Array)
    return is_data and not isinstance(leaf, jax.core.Tracer)


def _content(leaf: Any) -> tuple:
    array = np.asarray(leaf)
    return type(leaf), array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
