"""One table of properties over every family. Most need only tracing, which is quick."""

import functools
import json
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.optimizers.families import ATTACKERS, FAMILIES, MINIMIZERS, SIZE, run
from tests.optimizers.on_two_devices import CHECKS
from tests.release.forking import Process
from zo_l2l_jax.core.leaves import to_numpy

KEY = jax.random.key(0)
MIXED = {"a": jnp.ones(1, jnp.bfloat16), "b": jnp.ones(1, jnp.float16), "c": jnp.ones(1)}
# Powers of two, so that a problem in these units has the same rounding errors.
UNITS = np.array([2.0**-12, 1, 2.0**10], np.float32)
ANSWER = np.array([-1, 0.25, 1], np.float32)


def dtypes(tree):
    return jax.tree.map(lambda leaf: leaf.dtype, tree)


@pytest.mark.parametrize("name", FAMILIES)
def test_lowers_for_a_tpu_under_jit_vmap_and_scan(name):
    family = FAMILIES[name]
    optimizer = family.make(bounds=(0.0, 1.0))
    solve = jax.jit(jax.vmap(lambda x0: run(optimizer, family.feedback, x0, x0 + 0.1)))
    traced = solve.trace(jnp.zeros((2, *family.shape)))
    assert traced.out_info[1].shape == (2, 2, optimizer.num_points, *family.shape)
    module = re.sub(r'dense<"0x\w+">', "", traced.lower(lowering_platforms=("tpu",)).as_text())
    assert not re.search(r"[<x]f64>|custom_call @\w*callback|stablehlo\.(send|recv)", module)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert all(product.count("HIGHEST") == 2 for product in products)


@pytest.mark.parametrize(
    ("name", "x0"),
    [(name, MIXED) for name in MINIMIZERS]
    + [(name, np.zeros(family.shape, jnp.bfloat16)) for name, family in ATTACKERS.items()]
    + [("zo_adam", jnp.ones(SIZE, jnp.float16)), ("general", jnp.ones(SIZE, jnp.bfloat16))],
)
def test_keeps_the_dtypes_of_its_parameters(name, x0):
    family = FAMILIES[name]
    solve = functools.partial(run, family.make(), family.feedback)
    state, points = jax.eval_shape(solve, x0, jnp.zeros(family.shape))
    assert dtypes(state.x) == dtypes(points) == dtypes(x0)


@pytest.mark.parametrize("name", FAMILIES)
def test_an_optimizer_and_its_state_survive_pickling(name):
    optimizer = FAMILIES[name].make(bounds=(0.0, 0.5))
    copy = pickle.loads(pickle.dumps(optimizer))

    def first_points(optimizer):
        x0 = jnp.zeros(FAMILIES[name].shape)
        return jax.make_jaxpr(lambda x0: optimizer.ask(optimizer.init(KEY, x0)), return_shape=True)(
            x0
        )

    (program, (_, form)), (copied, _) = first_points(optimizer), first_points(copy)
    assert copied.out_avals == program.out_avals and copy.options.bounds == (0, 0.5)
    jax.tree.map(
        np.testing.assert_array_equal, *jax.tree.map(to_numpy, (copied.consts, program.consts))
    )

    def filled(leaf):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return KEY if is_key else jax.device_put(np.full(leaf.shape, 1.1, leaf.dtype))

    state = jax.tree.map(filled, form)
    states = jax.tree.map(to_numpy, (state, pickle.loads(pickle.dumps(state))))
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), *states)


def test_float64_parameters_survive_pickling_and_a_users_jit():
    optimizer, x0 = zo.pretrained("quadratic"), np.array([1e6 + 0.123, 2.0])
    state = pickle.loads(pickle.dumps(optimizer.init(KEY, x0)))
    state = state._replace(origin=jax.jit(lambda same: same)(jax.device_get(state.origin)))
    np.testing.assert_array_equal(np.asarray(optimizer.ask(state)[0])[0], x0)


@pytest.mark.parametrize("name", ["general", "quadratic"])
def test_half_precision_opens_a_state_that_was_saved_in_float32(name, tmp_path):
    first = jax.eval_shape(FAMILIES[name].make().init, KEY, jnp.ones(SIZE))
    state = jax.tree.map(
        lambda a: KEY if a.dtype == KEY.dtype else np.ones(a.shape, a.dtype), first
    )
    zo.save_state(tmp_path / "state", state)
    like = state._replace(x=np.zeros(SIZE, jnp.bfloat16))
    loaded = zo.load_state(tmp_path / "state", like)
    assert (loaded.x.dtype, loaded.x.tolist()) == (jnp.bfloat16, [1] * SIZE)


@pytest.mark.parametrize("name", ["zo_adam", "general", "least_squares"])
def test_obeys_bounds_and_a_step_size_for_each_variable(name):
    """A problem in other units, with steps and bounds to match, is searched in the same way."""
    family = FAMILIES[name]

    def solve(units):
        optimizer = family.make(step_size=units, bounds=(-0.5 * units, None))

        def feedback(offsets):
            return family.feedback(offsets / units)

        state, points = run(optimizer, feedback, jnp.zeros(SIZE), ANSWER * units, steps=200)
        return state.x / units, points / units

    best, points = jax.jit(jax.vmap(solve))(jnp.stack([np.ones(SIZE), UNITS]))
    assert points.min() == -0.5
    np.testing.assert_allclose(points[0, :5], points[1, :5], atol=1e-5)
    np.testing.assert_allclose(best, [np.maximum(ANSWER, -0.5)] * 2, atol=0.2)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_first_point_crosses_a_bound(name):
    family = FAMILIES[name]
    optimizer, x0 = family.make(bounds=(0.25, 0.3)), np.full(family.shape, 0.25, np.float32)
    first = jax.jit(lambda key, x0: optimizer.ask(optimizer.init(key, x0))[0])
    points = np.float64(first(KEY, x0))
    assert points.min() >= 0.25 and points.max() <= 0.3


@pytest.fixture(scope="module")
def failures_on_two_devices():
    output = Process("-m", "tests.optimizers.on_two_devices", num_devices=2).finish()
    return json.loads(output.splitlines()[-1])


@pytest.mark.parametrize("check", CHECKS)
def test_on_two_devices(check, failures_on_two_devices):
    assert failures_on_two_devices[check] is None, failures_on_two_devices[check]
