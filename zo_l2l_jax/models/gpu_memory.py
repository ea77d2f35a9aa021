"""Leaves the GPU's memory to a model that is not JAX's.

JAX takes three quarters of a GPU's memory with its first array there, unless told otherwise.
"""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from typing import Any

import jax

REMEDY = (
    "Set a smaller batch_size= or, since JAX may hold most of a GPU, set the environment variable "
    "XLA_PYTHON_CLIENT_PREALLOCATE=false."
)

_users_device: contextvars.ContextVar[Any] = contextvars.ContextVar("users_device")


@contextlib.contextmanager
def sparing_the_gpu(enabled: bool) -> Iterator[None]:
    """Keeps the arrays that are made inside on the CPU."""
    with contextlib.ExitStack() as stack:
        if enabled and _would_preallocate():
            token = _users_device.set(jax.config.jax_default_device)  # type: ignore[attr-defined]
            stack.callback(_users_device.reset, token)
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def on_users_device() -> Any:
    """A context for the model's own calls, which may use JAX on the GPU after all."""
    try:
        return jax.default_device(_users_device.get())
    except LookupError:
        return contextlib.nullcontext()


def has_run_out(error: Exception) -> bool:
    """Whether it is how PyTorch, ONNX Runtime or CUDA's libraries say that memory is short."""
    return bool(re.search("out of memory|failed to allocate|alloc_failed", str(error).lower()))


def _would_preallocate() -> bool:
    is_off = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "").lower() in ("false", "0")
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    return jax.default_backend() == "gpu" and has_cpu and not is_off
