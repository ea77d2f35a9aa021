import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, Recorded, bowl
from zo_l2l_jax.minimization.space import make_space
from zo_l2l_jax.minimization.variables import read_variables

RATES = 10.0 ** (2 * OPTIMUM)
SGD = zo.zeroth_order(optax.sgd(0.2), num_queries=9, mu=1e-2)


def in_decades(x):
    return bowl(np.log10(x) / 2)


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        ([zo.Real(1e-8, 1e8, log=True)] * 5, {}),
        (zo.Real(1e-8, 1e8, log=True, start=np.ones(5)), {"step_size": 2}),
        (np.ones(5), {"bounds": (1e-8, 1e8)}),
    ],
)
def test_variables_that_span_decades_are_found_to_the_same_digits(x0, options):
    result = zo.minimize(in_decades, x0, max_evals=100, **options)
    np.testing.assert_allclose(result.x, RATES, rtol=1e-4)


@pytest.mark.parametrize("compiled", [False, True])
def test_reals_among_plain_leaves_keep_their_bounds(compiled):
    def fun(p):
        return jnp.log(p["rate"] / 1e-5) ** 2 + ((p["pair"] - 3) ** 2).sum() + p["edge"] * 10

    x0 = {
        "rate": zo.Real(1e-9, 1, log=True, start=1e-3),
        "pair": [zo.Real(0, 2), 1],
        "edge": zo.Real(0.3, 7, log=True),
    }
    x = zo.minimize(fun, x0, optimizer=SGD, compiled=compiled, max_evals=1500).x
    np.testing.assert_allclose([x["edge"], x["pair"][0]], [0.3, 2], rtol=1e-6)
    np.testing.assert_allclose([x["rate"], x["pair"][1]], [1e-5, 3], rtol=0.3)


def test_starts_bounds_and_scales_are_read_as_documented():
    x0 = [
        zo.Real(0, 10),
        zo.Real(1, 4, log=True),
        zo.Real(1, 1e4),
        zo.Real(1, 9999, log=False),
        zo.Real(1, None, start=2),
        3,
    ]
    variables = read_variables(x0, (None, [6, None, None, None, None, None]), compiled=False)
    np.testing.assert_allclose(variables.start, [5, 2, 100, 5000, 2, 3])
    np.testing.assert_array_equal(variables.lower, [0, 1, 1, 1, 1, -np.inf])
    np.testing.assert_array_equal(variables.upper, [6, 4, 1e4, 9999, np.inf, np.inf])
    np.testing.assert_array_equal(variables.is_log, [0, 1, 1, 0, 0, 0])


@pytest.mark.parametrize("options", [{"optimizer": SGD}, {"step_size": 0.5}])
def test_bounds_alone_do_not_change_what_a_step_size_or_a_learning_rate_means(options):
    runs = [Recorded(bowl), Recorded(bowl)]
    for fun, lower in zip(runs, (1e-3, -1e-3), strict=True):
        zo.minimize(fun, np.full(5, 50.0), bounds=(lower, 1e3), max_evals=4, **options)
    np.testing.assert_allclose(runs[0].points, runs[1].points)


@settings(deadline=None, max_examples=60, derandomize=True)
@given(
    exponents=st.lists(st.floats(-15, 15), min_size=3, max_size=3).map(sorted),
    log=st.booleans(),
    centred=st.booleans(),
    compiled=st.booleans(),
)
def test_the_start_and_both_bounds_are_reached_exactly(exponents, log, centred, compiled):
    low, start, high = np.float32(10.0 ** np.array(exponents)).tolist()
    x0 = zo.Real(low, high, log=log, start=start)
    needs = zo.Needs(values="exact", variables="centred" if centred else "unscaled")
    space, _ = make_space(x0, zo.Options(), needs, compiled)
    reached = space.to_user(np.array([space.origin, *space.optimizer_bounds()]), np)
    assert reached[0] == start
    if log or not centred:  # Otherwise a bound far below the start lies between two steps.
        np.testing.assert_array_equal(reached[1:], [low, high])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 1), {"log": True}, "above 0"),
        ((2, 1), {}, "no start"),
        ((0, None), {}, "no start"),
        ((0, 1), {"start": 2}, "no start"),
        ((0, np.nan), {"start": 2}, "no start"),
        (("a", 1), {}, "numbers"),
        ((0, 1), {"start": "a"}, "numbers"),
        (([0, 0], [1, 1, 1]), {}, "one shape"),
        ((1, 2), {"log": "no"}, "True or False"),
    ],
)
def test_a_bad_real_is_refused(arguments, options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.Real(*arguments, **options)


def test_an_nnx_module_with_keys_is_refused_with_a_remedy_that_works():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(4, 1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))
    model.eval()

    def loss(model):
        return (model(jnp.ones(4))[0] - 5) ** 2

    with pytest.raises(zo.InputError, match=r"nnx\.split"):
        zo.minimize(loss, model)
    graph, x0, rest = nnx.split(model, nnx.Param, ...)
    sgd = zo.zo_sgd(0.05)
    assert zo.minimize(lambda x: loss(nnx.merge(graph, x, rest)), x0, optimizer=sgd).fun < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_bound_that_stands_for_0_does_not_lure_the_search_away(seed):
    fun, x0 = Recorded(lambda x: bowl(x - 3)), np.random.default_rng(seed).uniform(0.1, 10, 5)
    assert zo.minimize(fun, x0, bounds=(1e-12, 100), max_evals=300).fun < 1e-4
    assert abs(np.log(fun.points[1] / x0)).max() < 1.01
