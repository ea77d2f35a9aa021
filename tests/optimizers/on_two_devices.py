"""Puts every family on meshes of two CPU devices, and prints what went wrong as JSON.

The number of devices is fixed when JAX starts, so `test_contract.py` runs this as a program.
"""

import json
import re
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir
from jax.sharding import AxisType, NamedSharding

from tests.optimizers.families import FAMILIES, MINIMIZERS, run
from zo_l2l_jax.core import linalg, precision

BATCH = 8


def _mesh(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def _sharded(shape, mesh):
    return jax.device_put(np.full(shape, 0.5, np.float32), NamedSharding(mesh, jax.P("d")))


def _solver(family):
    """Bounds bring in more loops, and may be traced."""

    def solve(x0):
        options = {"bounds": (x0 - 1, 9.0)} if family in MINIMIZERS.values() else {}
        return run(family.make(**options), family.feedback, x0, x0 + 0.1)[0].x

    return jax.vmap(solve)


def auto_mesh(family):
    """No factorization takes more than one matrix from a device, or the devices could hang."""
    problems = _sharded((BATCH, *family.shape), _mesh(AxisType.Auto))
    text = jax.jit(_solver(family)).lower(problems).as_text()
    batches = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]*)\d+x\d+xf", text)
    assert all(batch.startswith("2x") and batch.count("x") <= 2 for batch in batches), batches


def explicit_mesh(family):
    mesh = _mesh(AxisType.Explicit)
    with jax.set_mesh(mesh):
        solved = jax.eval_shape(_solver(family), _sharded((BATCH, *family.shape), mesh))
    assert solved.sharding.spec[0] == "d"


def shard_map(family):
    mesh = _mesh(AxisType.Explicit)
    solve = jax.shard_map(_solver(family), mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert jax.eval_shape(solve, _sharded((BATCH, *family.shape), mesh)).shape[0] == BATCH


def sharded_parameters():
    """They keep their sharding, also outside `jit` and `set_mesh`, and give the usual search."""
    optimizer, x0 = FAMILIES["general"].make(), _sharded((4,), _mesh(AxisType.Explicit))

    def step(x0):
        points, state = optimizer.ask(optimizer.init(jax.random.key(0), x0))
        return optimizer.tell(state, np.sum(np.asarray(points, float) ** 2, axis=1)).x

    assert step(x0).sharding.spec == jax.P("d")
    np.testing.assert_allclose(step(x0), step(np.asarray(x0)), atol=1e-5)
    traced = jax.jit(lambda x0: optimizer.ask(optimizer.init(jax.random.key(0), x0))[0])
    assert traced.eval_shape(x0).sharding.spec == jax.P(None, "d")


def uncompiled_vmap():
    optimizer, starts = FAMILIES["zo_adam"].make(), _sharded((4, 3), _mesh(AxisType.Explicit))
    states = jax.vmap(lambda x0: optimizer.init(jax.random.key(0), x0))(starts)
    np.testing.assert_array_equal(jax.vmap(optimizer.ask)(states)[0][:, 0], starts)


def sharded_factorizations():
    """A batch large enough that jaxlib would split it over its threads."""
    matrices = np.random.default_rng(0).normal(size=(100, 2, 30, 30)) + 30 * np.eye(30)
    sharding = NamedSharding(_mesh(AxisType.Auto), jax.P("d"))
    inverses = jax.jit(jax.vmap(jax.vmap(linalg.inverse)))(jax.device_put(matrices, sharding))
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-6)
    assert inverses.sharding.spec[0] == "d"


def without_float64():
    """The version that a TPU gets, run here, finds Rosenbrock's minimum and knows that it has."""
    mlir.register_lowering(precision.sealed_call, precision.lowering(has_float64=False), "cpu")
    optimizer = FAMILIES["quadratic"].make(step_size=0.5)

    def valley(x):
        return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2

    solve = jax.jit(lambda x0: run(optimizer, valley, x0, jnp.zeros(2), steps=600)[0])
    lowered = solve.lower(jnp.array([-1.2, 1.0]))
    assert "f64" not in lowered.as_text()
    state = lowered.compile()(jnp.array([-1.2, 1.0]))
    np.testing.assert_allclose(state.x, 1, atol=1e-3)
    assert state.has_converged


# The last changes how this process lowers programs.
_ALONE = (sharded_parameters, uncompiled_vmap, sharded_factorizations, without_float64)
CHECKS = {
    f"{check.__name__}-{name}": (check, family)
    for check in (auto_mesh, explicit_mesh, shard_map)
    for name, family in FAMILIES.items()
} | {check.__name__: (check,) for check in _ALONE}


def _failure(check, *arguments):
    try:
        check(*arguments)
    except Exception:
        return traceback.format_exc()
    return None


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    chosen = [name for name in CHECKS if re.search("|".join(sys.argv[1:]), name)]
    print(json.dumps({name: _failure(*CHECKS[name]) for name in chosen}))
