"""`zo.value_and_grad` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from examples import train_without_gradients
from tests.release.forking import Process

KEY = jax.random.key(0)
SLOPES = {"a": np.float32([[1, -2], [0, 3]]), "b": np.float32([[1, -2], [0.5, 0]])}
ZEROS = jax.tree.map(np.zeros_like, SLOPES)


def linear(params, slopes, offset=0.0):
    return offset + sum(jnp.sum(params[name] * slopes[name]) for name in slopes)


def test_the_estimate_has_the_mean_and_the_variance_of_gaussian_directions():
    """For a slope g, they are g and (|g|^2 + g_i^2) / q."""
    estimator = zo.value_and_grad(linear, num_queries=4, mu=0.5)
    draw = jax.jit(jax.vmap(lambda key: estimator(ZEROS, key, SLOPES, offset=7.0)))
    values, estimates = draw(jax.random.split(KEY, 20_000))
    np.testing.assert_array_equal(values, 7)
    squared_norm = sum(np.sum(slope**2) for slope in SLOPES.values())
    for name, slope in SLOPES.items():
        np.testing.assert_allclose(estimates[name].mean(0), slope, atol=0.08)
        np.testing.assert_allclose(estimates[name].var(0), (squared_norm + slope**2) / 4, rtol=0.08)


def test_a_step_gets_the_slope_of_its_gaussian_smoothing():
    estimator = zo.value_and_grad(lambda x: x > 0, num_queries=20_000, mu=0.5)
    value, estimate = jax.jit(estimator)(-0.5, jax.random.PRNGKey(0))
    assert not value
    np.testing.assert_allclose(estimate, jax.scipy.stats.norm.pdf(-0.5, scale=0.5), rtol=0.05)


def test_each_leaf_keeps_its_dtype_and_aux_is_that_of_the_params():
    params = {"a": jnp.ones(3, jnp.bfloat16), "b": jnp.ones((), jnp.float16), "c": jnp.ones(2)}

    def loss(point):
        assert jax.tree.map(jnp.result_type, point) == jax.tree.map(jnp.result_type, params)
        return sum(jnp.float32(leaf).sum() for leaf in point.values()), point["c"]

    estimator = zo.value_and_grad(loss, num_queries=4000, mu=0.1, has_aux=True)
    (value, aux), estimate = jax.jit(estimator)(params, KEY)
    assert value == 6 and aux.tolist() == [1, 1]
    for name, leaf in params.items():
        assert estimate[name].dtype == leaf.dtype
        np.testing.assert_allclose(np.float32(estimate[name]), 1, atol=0.15)
    with pytest.warns(UserWarning, match="lost in rounding on bfloat16"):
        jax.eval_shape(zo.value_and_grad(loss, has_aux=True), params, KEY)


def test_a_value_that_is_not_finite_shows_in_the_estimate():
    value, estimate = jax.jit(zo.value_and_grad(jnp.sqrt))(0.0, KEY)
    assert value == 0 and np.isnan(estimate)


@pytest.mark.parametrize("num_queries", [20, 1000])
def test_ten_million_parameters_take_at_most_four_copies(num_queries):
    def loss(layers, inputs):
        for kernel in layers:
            inputs = jnp.tanh(inputs @ kernel)
        return jnp.sum(inputs**2)

    layers = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((1000, 8000), (8000, 250))]
    estimator = jax.jit(zo.value_and_grad(loss, num_queries=num_queries))
    memory = estimator.lower(layers, KEY, jnp.ones((8, 1000))).compile().memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    assert 2 < total / (4 * 10**7) <= 4


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, zo_l2l_jax as zo

estimator = zo.value_and_grad(lambda x, rows: jnp.mean((rows - x) ** 2), mu=0.1)
x, rows, key = jnp.ones((4, 2)), jnp.arange(16.0).reshape(2, 4, 2), jax.random.key(0)
expected = jax.jit(estimator)(x, key, rows)[1]
for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
    with jax.set_mesh(jax.make_mesh((2,), ("d",), (kind,))):
        sharded = jax.device_put(x, jax.P("d"))
        estimate = jax.jit(estimator)(sharded, key, rows)[1]
        np.testing.assert_allclose(estimate, expected, atol=1e-3)
        assert estimate.sharding.is_equivalent_to(sharded.sharding, 2)

@jax.shard_map(out_specs=jax.P())
def mean(rows):
    return jax.lax.pmean(estimator(x, key, rows)[1], "d")

with jax.set_mesh(jax.make_mesh((2,), ("d",))):
    np.testing.assert_allclose(jax.jit(mean)(jax.device_put(rows, jax.P("d"))), expected, atol=1e-3)
"""


def test_sharding_the_parameters_or_the_data_leaves_the_estimate_as_it_is():
    Process("-c", SHARDED, num_devices=2).finish()


@pytest.mark.parametrize(
    ("loss", "arguments", "message"),
    [
        (jnp.sum, (np.ones(2), np.ones(2)), "no PRNG key"),
        (jnp.sum, (np.ones(2), 0), "no PRNG key"),
        (jnp.sum, (np.ones(2, int), KEY), "holds int32"),
        (jnp.sin, (np.ones(2), KEY), r"shapes \(2,\)"),
        (lambda x: (x.sum(), x), (np.ones(2), KEY), "has_aux=True"),
    ],
)
def test_bad_input_names_the_remedy(loss, arguments, message):
    with pytest.raises(zo.InputError, match=message):
        zo.value_and_grad(loss)(*arguments)


def test_the_example_learns_from_its_error_rate_alone():
    before, after = train_without_gradients.main()
    assert before > 0.3 and after < 0.1
