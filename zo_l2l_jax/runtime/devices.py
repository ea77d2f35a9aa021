"""Process-wide JAX settings. Programs make them; the library never does."""

import importlib.metadata
import ipaddress
import os
import socket
import sys

import jax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import cache_folder
from zo_l2l_jax.runtime import stopping

# On a CPU, jaxlib 0.10.2 gets some sums over a matrix product wrong, and even reads stray memory
# for them (jax-ml/jax#39103). This leaves sums to XLA's own code.
_FUSION_FLAG, _NO_FUSED_SUMS = "--xla_cpu_experimental_ynn_fusion_type", "-reduce"


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure_jax() -> None:
    """A device a core, GPU memory on demand and a compilation cache, unless the user chose."""
    if not {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"} & set(os.environ):
        # JAX would take three quarters of a GPU at once, and starve a model that runs beside it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    xla_flags = os.environ.get("XLA_FLAGS", "")
    if importlib.metadata.version("jaxlib") == "0.10.2" and _FUSION_FLAG not in xla_flags:
        os.environ["XLA_FLAGS"] = f"{xla_flags} {_FUSION_FLAG}={_NO_FUSED_SUMS}".strip()
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in xla_flags:
        # Whole problems side by side keep the cores busier than threads inside each product.
        jax.config.update("jax_num_cpu_devices", num_cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_hosts(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Starts `jax.distributed`. On Slurm and TPU pods it finds what is left as None."""
    # JAX's own handler would swallow SIGTERM, for a protocol that the programs do not follow.
    jax.config.update("jax_enable_preemption_service", False)
    # In JAX 0.12, CPU hosts wait for each other for ever unless their programs are equal down to
    # the call stacks in them. Those differ, since only one host shows a progress bar.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    bind_address = _bind_address(coordinator, process_id) if coordinator else None
    try:
        jax.distributed.initialize(
            coordinator, num_processes, process_id, coordinator_bind_address=bind_address
        )
    except ValueError as error:
        raise InputError(
            f"Cannot join the other hosts: {error} Outside Slurm and TPU pods, give "
            "--coordinator, --num_processes and --process_id."
        ) from error
    stopping.note_sigterm()


def _bind_address(coordinator: str, process_id: int | None) -> str:
    """Where process 0 listens: on the coordinator's address alone, if other hosts can reach it."""
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit()):
        raise InputError(f"--coordinator is '{coordinator}'. Give it as host:port.")
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    if process_id or not _is_own_name_for_loopback(host.strip("[]")):
        return coordinator
    print(
        f"warning: Here {host} means loopback, which other hosts cannot reach, so the coordinator "
        "listens on every interface. Give --coordinator an IP address to listen on that alone.",
        file=sys.stderr,
    )
    return f"[::]:{port}"


def _is_own_name_for_loopback(host: str) -> bool:
    """Debian's /etc/hosts maps a machine's own name to 127.0.1.1."""
    try:
        addresses = {str(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    except OSError:
        return False
    is_meant = host in addresses or "localhost" in host.lower() or "loopback" in host.lower()
    return not is_meant and all(ipaddress.ip_address(each).is_loopback for each in addresses)
