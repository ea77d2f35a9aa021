"""The settings that the programs hand to JAX. Nothing here opens a socket."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

from tests.experiments.processes import AS_FOR_A_USER
from zo_l2l_jax import InputError
from zo_l2l_jax.core.files import cache_folder
from zo_l2l_jax.runtime import devices, stopping

ROOT, ENVIRONMENT = Path(__file__).parents[2], dict(os.environ)


@pytest.fixture(autouse=True)
def initialize(monkeypatch):
    monkeypatch.setattr(os, "environ", {"ZO_L2L_CACHE": "cache"})
    monkeypatch.setattr(jax.config, "update", mock.Mock())
    monkeypatch.setattr(jax.distributed, "initialize", mock.Mock())
    monkeypatch.setattr(stopping, "note_sigterm", mock.Mock())
    return jax.distributed.initialize


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.5"}, None),
    ],
)
def test_gpu_memory_is_taken_on_demand_unless_the_user_chose(chosen, expected):
    os.environ.update(chosen)
    devices.configure_jax()
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected


def test_compiled_programs_are_kept_in_the_cache_folder():
    devices.configure_jax()
    jax.config.update.assert_any_call("jax_compilation_cache_dir", str(cache_folder() / "compiled"))


def test_a_sum_over_a_product_is_right_under_the_programs_settings():
    program = """
from zo_l2l_jax.core.files import cache_folder
from zo_l2l_jax.runtime import devices
devices.configure_jax()
import jax, jax.numpy as jnp
product = lambda a: jnp.einsum("sc,tck->stk", a, jnp.ones((64, 196, 32)))
print(jax.jit(lambda a: jnp.sum(product(a) ** 2, axis=1))(jnp.ones((12, 196))).max())
"""
    environment = ENVIRONMENT | AS_FOR_A_USER | {"JAX_COMPILATION_CACHE_DIR": ""}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=ROOT)
    assert float(output) == 64 * 196**2


@pytest.mark.parametrize(
    ("host", "resolved", "chosen", "expected"),
    [
        ("node0", "127.0.1.1", "", "[::]:1234"),
        ("node0", "127.0.1.1", "192.0.2.1:1234", "192.0.2.1:1234"),
        ("node0", "192.0.2.1", "", "node0:1234"),
        ("localhost", "127.0.0.1", "", "localhost:1234"),
        ("127.0.0.1", "127.0.0.1", "", "127.0.0.1:1234"),
        ("[::1]", "::1", "", "[::1]:1234"),
    ],
)
def test_the_coordinator_listens_where_others_can_reach_it(
    initialize, monkeypatch, capsys, host, resolved, chosen, expected
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    os.environ["JAX_COORDINATOR_BIND_ADDRESS"] = chosen
    devices.join_hosts(f"{host}:1234", 2, 0)
    assert initialize.call_args.kwargs["coordinator_bind_address"] == expected
    assert ("every interface" in capsys.readouterr().err) == (expected == "[::]:1234")


def test_a_mistake_in_the_hosts_names_the_flags(initialize):
    with pytest.raises(InputError, match="host:port"):
        devices.join_hosts("node0", 2, 0)
    initialize.side_effect = ValueError("coordinator_address should be defined.")
    with pytest.raises(InputError, match="give --coordinator"):
        devices.join_hosts(None, None, None)
