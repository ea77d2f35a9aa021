import flax.linen as nn
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        ([0, 0, 0, 0, 0], np.float64),
        ((0, 0.5, 0, 0, 0), np.float64),
        (np.arange(5), np.float64),
        (np.zeros(5, np.float32), np.float32),
    ],
)
def test_lists_and_integers_become_floats(x0, dtype):
    result = zo.minimize(bowl, x0, max_evals=1000)
    assert result.x.dtype == dtype
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-3)


def test_a_scalar_stays_a_scalar():
    result = zo.minimize(lambda x: np.cosh(x - 2.5), 0, max_evals=300)
    assert isinstance(result.x, float)
    assert result.x == pytest.approx(2.5, abs=1e-3)


def test_a_float64_start_keeps_its_digits():
    start = START + 1e10 + 0.123
    result = zo.minimize(lambda x: bowl(x - start), start, max_evals=1000)
    np.testing.assert_allclose(result.x - start, OPTIMUM, atol=1e-3)


def test_flax_parameters_with_a_bound_and_a_step_size_for_each_leaf():
    inputs = np.random.default_rng(0).normal(size=(20, 2))
    outputs = inputs @ [[2.0], [-1.0]] + 5
    params = nn.Dense(1).init(jax.random.key(0), inputs)

    def loss(tree):
        layer = tree["params"]
        return np.mean((inputs @ layer["kernel"] + layer["bias"] - outputs) ** 2)

    result = zo.minimize(
        loss,
        params,
        max_evals=1000,
        bounds=(None, {"params": {"kernel": None, "bias": 4}}),
        step_size={"params": {"kernel": 1, "bias": 3}},
        compiled=False,
    )
    expected = np.linalg.lstsq(inputs, outputs - 4, rcond=None)[0]
    np.testing.assert_allclose(result.x["params"]["kernel"], expected, atol=1e-2)
    assert result.x["params"]["bias"] == 4


@pytest.mark.parametrize("x0", [-0.7, 0, 0.7])
def test_reaches_an_optimum_on_the_bounds_from_anywhere(x0):
    result = zo.minimize(bowl, START + x0, bounds=(-0.7, 0.7), max_evals=1500)
    np.testing.assert_allclose(result.x, np.clip(OPTIMUM, -0.7, 0.7), atol=1e-3)


@settings(deadline=None, max_examples=25, derandomize=True)
@given(
    lower=st.floats(-10, 10),
    width=st.floats(1e-3, 10),
    position=st.sampled_from([0, 0.3, 1]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_no_query_crosses_a_bound(lower, width, position, dtype):
    fun, x0 = Recorded(bowl), np.full(5, lower + position * width, dtype)
    zo.minimize(fun, x0, bounds=(lower, lower + width), step_size=3, max_evals=100)
    points = np.array(fun.points, np.float64)
    assert lower <= points.min() <= points.max() <= lower + width


def test_equal_bounds_fix_a_variable():
    bounds = ([0, None, None, None, None], [0, None, None, None, None])
    result = zo.minimize(bowl, START, bounds=bounds, max_evals=1500)
    np.testing.assert_allclose(result.x, [0, *OPTIMUM[1:]], atol=1e-2)


def test_the_default_step_size_follows_the_bounds():
    units = np.array([1e-6, 1e-3, 1, 1e3, 1e6])
    bounds = (-5 * units, 5 * units)
    assert zo.minimize(lambda x: bowl(x / units), START, bounds=bounds, max_evals=1000).fun < 1e-4


PAIRS = [(None, 0.5), (-1, None), (0, 1), (0, 1), (-3, 3)]


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        np.array(PAIRS),
        Bounds([-np.inf, -1, 0, 0, -3], [0.5, np.inf, 1, 1, 3]),
        tuple(zip(*PAIRS, strict=True)),
    ],
)
def test_scipys_forms_of_bounds(bounds):
    result = zo.minimize(bowl, START, bounds=bounds, max_evals=1500)
    np.testing.assert_allclose(result.x, [0.5, -1, 0.5, 1, -1], atol=1e-2)


@pytest.mark.filterwarnings("error")
def test_two_pairs_are_read_in_the_only_way_that_fits_and_else_with_a_warning():
    def corner(x0, bounds):
        return zo.minimize(lambda x: -x.sum(), x0, bounds=bounds, max_evals=400).x.tolist()

    assert corner([0.5, 0.5], [(0, 1), (0, 2)]) == pytest.approx([1, 2])
    assert corner([0.5, 0.5], [(0, 0), (1, 2)]) == pytest.approx([1, 2])
    assert corner([0.5, 3], (np.array([0, 1]), np.array([2, 10]))) == pytest.approx([2, 10])
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\)"):
        assert corner([0.5, 3], [(0, 1), (2, 10)]) == pytest.approx([2, 10])


@pytest.mark.parametrize("huge", [1e6, 1e8, 1e20, 1e300, np.finfo(float).max])
def test_huge_bounds_do_not_hide_a_near_optimum(huge):
    for bounds in ((-huge, huge), (-5, huge)):
        assert zo.minimize(bowl, START, bounds=bounds).fun < 1e-6


@pytest.mark.filterwarnings("error")
def test_variables_of_very_different_sizes_are_solved_with_or_without_a_step_size():
    sizes = np.logspace(-9, 6, 5)
    for step_size in (None, sizes):
        assert zo.minimize(lambda x: bowl(x / sizes), sizes, step_size=step_size).fun < 1e-6
    zo.minimize(np.sum, np.random.default_rng(0).normal(size=100_000), max_evals=1)


def test_a_series_keeps_its_labels_unless_the_function_counts_positions():
    pd = pytest.importorskip("pandas")
    x0, upper = pd.Series(0, list("abcde")), pd.Series([9, 2, 9, 9, 9], list("edcba"))
    result = zo.minimize(lambda p: bowl(p[list("abcde")].to_numpy()), x0, bounds=(None, upper))
    assert result.x["d"] == pytest.approx(2) and result.x["b"] == pytest.approx(-2, abs=1e-2)
    by_position = zo.minimize(lambda x: (x[0] - 1) ** 2, x0, max_evals=400)
    assert by_position.x[0] == pytest.approx(1, abs=1e-2)
    with pytest.raises(KeyError, match="typo"):
        zo.minimize(lambda p: p["typo"], x0)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([], {}, "no numbers"),
        (["a"], {}, "real numbers"),
        ([1j], {}, "real numbers"),
        ([np.nan], {}, "finite starting point"),
        (START, {"bounds": (1, 2)}, "outside the bounds"),
        (START, {"bounds": (1, -1)}, "above its upper"),
        (START, {"bounds": [(-1, 1)] * 4}, "not a pair"),
        (START, {"bounds": ([-1, -1], 1)}, "does not fit x0"),
        (START, {"step_size": 0}, "above 0"),
    ],
)
def test_bad_variables_are_refused(x0, options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.minimize(bowl, x0, **options)


def test_tracing_is_refused():
    with pytest.raises(zo.InputError, match="under jit"):
        jax.jit(lambda x: zo.minimize(bowl, x).x)(START)
