"""Keys that are equal only if two values, or two traced functions, are sure to do the same.

A key may miss an equality, which costs a compilation. A false one would return another problem's
answer. So whatever is not understood here gets a key that equals no other.
"""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Parameters that act only when a function is differentiated.
_DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "checkpoint": ("policy",),
}
_LIBRARIES = ("jax", "jaxlib", "numpy", "ml_dtypes")


def content_key(value: Any) -> tuple | None:
    """The key of a number, a string or an array of numbers. Anything else gives None."""
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return type(value), repr(value)  # Tells 0.0 from -0.0, and takes NaN for itself.
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return None
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        bits = np.asarray(jax.random.key_data(value) if is_key else value)
        return jax.typeof(value), value.committed and value.sharding, content_key(bits)
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return type(value), value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    return None


def program_key(jaxpr: Jaxpr) -> Hashable:
    """The key of the values that `jaxpr` computes from its constants and its arguments.

    Neither its printed nor its lowered text will do: both leave out the arrays of nested
    functions, and which Python function a callback calls.
    """
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> tuple:
        return tuple(
            (atom.aval, _held_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    key: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        unused = _DERIVATIVE_RULES.get(equation.primitive.name, ())
        parameters = {name: each for name, each in equation.params.items() if name not in unused}
        operation = equation.primitive, _parameter_key(parameters), _parameter_key(equation.ctx)
        key.append((operation, read(equation.invars), define(equation.outvars)))
    return *key, read(jaxpr.outvars)


@dataclasses.dataclass(frozen=True)
class _Identity:
    """Holds on to an object, so that no other can get its address."""

    address: int
    value: Any = dataclasses.field(compare=False)


def _held_key(constant: Any) -> Hashable:
    """The key of a constant that a compiled program keeps.

    A program may keep an array itself, rather than a copy, and its owner may then change or delete
    it. So an equal array is not enough: it must be the same one, and unchanged.
    """
    if isinstance(constant, jax.Array) and constant.ndim:
        return _Identity(id(constant), constant)
    if isinstance(constant, jax.Array | jax.Ref):
        return content_key(constant) or object()
    array = np.asarray(constant)
    return content_key(array) or object(), array.ndim and _Identity(id(constant), constant)


def _parameter_key(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return program_key(value.jaxpr), tuple(map(_held_key, value.consts))
    if isinstance(value, Jaxpr):
        return program_key(value)
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_parameter_key, value))
    if isinstance(value, Mapping):
        return type(value), _parameter_key(tuple(value.items()))
    if isinstance(value, frozenset | set):
        return frozenset(map(_parameter_key, value))
    if _is_in_library(type(value)) and hasattr(value, "expand") and hasattr(value, "params"):
        # From JAX 0.12 on, some operations, such as searchsorted, are objects with parameters.
        return type(value), _parameter_key((value.params, value.in_tree))
    return content_key(value) or ((type(value), value) if _is_library_value(value) else object())


def _is_library_value(value: Any) -> bool:
    """Such as a dtype or a sharding, by whose equality JAX caches its own work.

    A library's callable may wrap a user's, unless it is defined at the top of its module.
    """
    if callable(value) and not isinstance(value, jax.sharding.Mesh):  # A mesh is also a decorator.
        is_fixed = "<" not in getattr(value, "__qualname__", "<") and not hasattr(value, "__self__")
        return is_fixed and _is_in_library(value)
    return isinstance(value, Hashable) and _is_in_library(type(value))


def _is_in_library(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] in _LIBRARIES
