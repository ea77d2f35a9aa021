"""Integers and choices, whatever the search."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import zo_l2l_jax as zo
from tests.minimization.climber import climber
from tests.minimization.conftest import Recorded

THINGS = ["l1", None, (3, 4), dict, np.ones(2)]
GRID = [zo.Integer(-2, 3), zo.Choice(["a", "b", "c"])]


def on_grid(x):
    return (x[0] - 2) ** 2 + "cab".index(x[1])


def run(fun, x0, **options):
    return zo.minimize(fun, x0, **{"optimizer": climber(), "max_evals": 40} | options)


def test_the_function_gets_ints_and_the_choices_themselves():
    x0 = {
        "depth": zo.Integer(1, 1000, log=True),
        "sizes": zo.Integer([0, 5], 9),
        "thing": zo.Choice(THINGS, start=None),
        "mixed": (0.5, zo.Integer(0, 4, start=1), zo.Choice([True, 1])),
    }
    fun = Recorded(lambda p: p["depth"] + p["sizes"].sum() + p["mixed"][0] ** 2)
    result = run(fun, x0)
    first = fun.points[0]
    assert (first["depth"], first["thing"], first["mixed"]) == (32, None, (0.5, 1, True))
    for p in [*fun.points, result.x]:
        assert type(p["depth"]) is type(p["mixed"][1]) is int and 1 <= p["depth"] <= 1000
        assert p["sizes"].dtype.kind == "i" and np.all(p["sizes"] >= [0, 5])
        assert any(p["thing"] is thing for thing in THINGS)
    assert result.fun == fun(result.x) < fun.values[0]
    assert all(a is p["thing"] for a, p in zip(result.points["thing"], fun.points, strict=False))
    assert pickle.loads(pickle.dumps(result)).to_frame().shape == (40, 8)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("optimizer", [climber(), climber(0, converges_after=1)])
def test_a_small_space_is_exhausted_and_no_point_is_paid_twice(optimizer, workers):
    fun = Recorded(on_grid)
    result = run(fun, GRID, optimizer=optimizer, workers=workers, max_evals=18)
    assert sorted(map(tuple, fun.points)) == list(itertools.product(range(-2, 4), "abc"))
    assert (result.stop_reason, result.nfev, result.x) == ("exhausted", 18, [2, "c"])


def test_a_space_beyond_the_budget_may_converge():
    for steps in (1, 3):  # The last step pays for a point, or only repeats one.
        optimizer = climber(0, converges_after=steps)
        assert run(on_grid, GRID, optimizer=optimizer, max_evals=17).stop_reason == "converged"


@pytest.mark.parametrize("other", [zo.Real(0, 1), zo.Integer(0, 10**15)])
def test_an_optimizer_that_repeats_itself_is_told_new_points(other):
    fun = Recorded(lambda x: x[0] + x[1])
    assert run(fun, [zo.Integer(0, 1), other], optimizer=climber(0)).stop_reason == "max_evals"
    assert len(set(map(tuple, fun.points))) == len(fun.points) == 40


def test_a_batch_has_a_column_for_each_variable():
    def fun(x):
        assert x[0].dtype.kind == "i"
        return [on_grid(pair) for pair in zip(*x, strict=True)]

    result = run(fun, GRID, batched=True, workers=4)
    assert (result.nfev, result.x) == (18, [2, "c"])


def test_bounds_narrow_an_integer_and_a_single_point_is_a_space():
    result = run(lambda n: -n, zo.Integer(0, 9, start=3), bounds=(1.5, 4.5))
    assert (sorted(result.points), result.x) == ([2, 3, 4], 4)
    assert run(lambda n: n, zo.Integer(7, 7)).stop_reason == "exhausted"


def test_a_series_keeps_its_labels_and_a_jax_function_its_arrays():
    pd = pytest.importorskip("pandas")
    result = run(lambda p: on_grid([p["n"], p["kind"]]), pd.Series(GRID, ["n", "kind"]))
    assert result.x.to_dict() == {"n": 2, "kind": "c"}
    assert list(result.points) == ["n", "kind"]
    x0 = {"n": zo.Integer(0, 3), "w": jnp.zeros(1)}
    result = run(lambda p: p["w"].at[0].add(p["n"])[0], x0, max_evals=3)
    assert isinstance(result.x["w"], jax.Array) and type(result.x["n"]) is int


def test_scipys_integrality_gives_whole_floats():
    fun = Recorded(lambda x: ((x - 1.4) ** 2).sum())
    options = {"integrality": [True, False], "optimizer": climber(), "maxfev": 60}
    found = optimize.minimize(
        fun, [2.6, 0], method=zo.scipy_method, bounds=[(-0.5, 5), (None, None)], options=options
    )
    whole = np.array(fun.points)[:, 0]
    assert whole[0] == 3 and set(whole) <= set(range(6))
    assert found.x.dtype == np.float64 and found.x[0] in whole and found.fun == min(fun.values)


def test_a_fit_says_that_it_has_no_standard_errors():
    fit = zo.least_squares(lambda x: [on_grid(x), 1], GRID, optimizer=climber())
    assert fit.x == [2, "c"] and np.isnan(fit.standard_errors).all()
    assert "no derivatives" in fit.summary() and " c  not known" in fit.summary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: zo.Integer(0.5, 3), "whole numbers"),
        (lambda: zo.Integer(0, None, start=1), "whole numbers"),
        (lambda: zo.Integer(0, 3, start=1.5), "whole numbers"),
        (lambda: zo.Integer(3, 0), "no start"),
        (lambda: zo.Integer(0, 9, log=True), "above 0"),
        (lambda: zo.Choice("abc"), "Give a list"),
        (lambda: zo.Choice({"a", "b"}), "Give a list"),
        (lambda: zo.Choice([]), "at least one"),
        (lambda: zo.Choice(["a", "a"]), "twice"),
        (lambda: zo.Choice(["a"], start="b"), "its start"),
        (lambda: run(on_grid, GRID, bounds=(0, 1)), "Choice has no bounds"),
        (lambda: run(on_grid, GRID, compiled=True), "Drop compiled"),
        (lambda: run(on_grid, GRID, optimizer=zo.zo_sgd(1)), "no integers"),
        (lambda: run(on_grid, GRID, constraints=optimize.LinearConstraint([1, 1], 0)), "a Choice"),
        (lambda: zo.meta_train(on_grid, GRID, [1], [2], max_evals=9), "real variables only"),
    ],
)
def test_bad_variables_are_refused(make, message):
    with pytest.raises(zo.InputError, match=message):
        make()
