"""Process-wide JAX settings. Programs make them; the library never does."""

import os

import jax

from zo_l2l_jax.core.files import cache_folder


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure_jax() -> None:
    """One CPU device a core, and a persistent compilation cache, unless the user chose others."""
    chosen_by_flag = "device_count" in os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and not chosen_by_flag:
        # Whole problems side by side keep the cores busier than threads inside each product.
        jax.config.update("jax_num_cpu_devices", num_cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_hosts(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Starts `jax.distributed`. On Slurm and TPU pods it finds what is left as None."""
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        coordinator_bind_address=coordinator,  # The default is every interface.
    )
