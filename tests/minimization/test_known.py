"""Evaluations made elsewhere, and those that a result shows."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import zo_l2l_jax as zo
from tests.minimization.climber import climber
from tests.minimization.conftest import Recorded
from tests.minimization.test_constraints import START, cost, simulate
from tests.minimization.test_discrete import GRID, on_grid
from tests.minimization.test_journal import bowl, recorded_call, recorded_function, run
from zo_l2l_jax.minimization.records import ledger

pd = pytest.importorskip("pandas")

POINTS = np.array([[3, 0], [1.01, 1], [0, 0], [1.01, 1], [5, 5]])
VALUES = np.append(bowl(POINTS[:4]), np.nan)


def named(p):
    return bowl(np.array([p["a"], p["b"]]))


@pytest.mark.parametrize("without", [(), ("takes_points",)])
def test_the_search_goes_on_from_them_and_repeats_none(without):
    paid = Recorded(bowl)
    result = run(paid, known=(POINTS, VALUES), optimizer=climber(0.01, without=without))
    assert result.nfev == len(paid.points) == 30 and result.num_nonfinite == 0
    assert abs(paid.points - POINTS[1]).max() < 0.1
    assert not any((x == POINTS).all(axis=1).any() for x in paid.points)
    assert result.history[0] <= VALUES[1] and result.history[-1] == result.fun


@pytest.mark.parametrize(
    "known",
    [
        (POINTS, VALUES),
        (POINTS.tolist(), [*VALUES[:4], None]),
        ({"a": POINTS[:, 0], "b": POINTS[:, 1]}, pd.Series(VALUES)),
        ([{"b": b, "a": a} for a, b in POINTS], tuple(VALUES)),
        (pd.DataFrame(POINTS[:, ::-1], columns=["b", "a"]), VALUES),
        pd.DataFrame({"who": "me", "value": VALUES, "b": POINTS[:, 1], "a": POINTS[:, 0]}),
    ],
)
def test_every_form_is_read_and_may_reach_the_target_for_free(known):
    result = run(named, {"a": 2, "b": 2}, known=known, target=0.01)
    assert (result.stop_reason, result.nfev, result.x) == ("target", 0, {"a": 1.01, "b": 1})


@pytest.mark.parametrize("count", [2, 7])
def test_a_result_its_frame_and_its_journal_are_known_to_the_next_run(count, tmp_path):
    first = run(on_grid, GRID, max_evals=count, journal=tmp_path / "first")
    rows = [list(pair) for pair in zip(*first.points, strict=True)]
    forms = (first.points, first.values), (rows, first.values), first.to_frame(), tmp_path / "first"
    for known in forms:
        second = run(on_grid, GRID, known=known)
        assert (second.stop_reason, second.nfev) == ("exhausted", 18 - count)
        assert not any(list(pair) in rows for pair in zip(*second.points, strict=True))


def test_points_outside_the_domain_are_left_out_with_a_warning():
    known = [[2, "c"], [2, "z"], [9, "a"], [0.5, "a"]], [0, -1, -1, -1]
    with pytest.warns(UserWarning, match="3 of the 4 known points"):
        assert run(on_grid, GRID, known=known).fun == 0


def test_constraints_come_with_the_values_or_from_their_functions():
    points = np.array([[2, 2], [1, 1.0]])
    for fun, options in (
        (
            simulate,
            {"known": (points, simulate(points)._replace(constraints=[[-3, -1, 2], [-2, -2, 0]]))},
        ),
        (simulate, {"known": (points, list(map(simulate, points)))}),
        (cost, {"known": (points, cost(points)), "constraints": NonlinearConstraint(sum, 0, 2)}),
    ):
        result = run(fun, max_evals=3, **options)
        assert result.success and result.x.tolist() == [1, 1]


def test_a_fit_takes_known_residuals_in_any_form():
    def residuals(x):
        return {"first": x[..., 0] - 1, "second": x[..., 1:] - 1}

    for known in (POINTS - 1, residuals(POINTS), list(map(residuals, POINTS))):
        fit = run(residuals, driver=zo.least_squares, known=(POINTS, known), max_evals=1)
        assert fit.fun == pytest.approx(1e-4) and set(fit.residuals) == {"first", "second"}


def test_an_optimizer_that_insists_on_a_known_point_still_ends():
    assert run(known=(POINTS, VALUES), optimizer=climber(0), max_evals=3).nfev == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": POINTS}, r"Give \(points, values\)"),
        ({"known": (POINTS, VALUES[:3])}, "3 values, but not as many points"),
        ({"known": (POINTS[0], 1.0)}, "one for each point"),
        ({"known": (POINTS * np.nan, VALUES)}, "finite numbers for x"),
        ({"known": "no such file"}, "Cannot read the journal"),
        ({"known": "same", "journal": "same"}, "Drop known"),
        ({"known": pd.DataFrame({"x[0]": [1], "value": [1]})}, "but x0 has"),
        ({"known": pd.DataFrame({"a": [1], "b": [1], "loss": [1]})}, "no column 'value'"),
        ({"known": pd.DataFrame(columns=["a", "b", "value", "violation"])}, "not each constraint"),
        ({"known": (POINTS, VALUES), "fun": simulate}, "numbers of constraints changed"),
        ({"known": (POINTS, VALUES), "fun": np.sin, "driver": zo.least_squares}, "from 1 to 2"),
    ],
)
def test_what_cannot_be_used_is_refused(options, message):
    with pytest.raises(zo.InputError, match=message):
        run(**options)


def test_the_result_shows_every_evaluation():
    paid = Recorded(lambda p: np.inf if p["a"] > 3 else named(p))
    result = run(paid, {"a": 2, "b": 2})
    expected = pd.DataFrame(paid.points).assign(value=paid.values).replace(np.inf, np.nan)
    pd.testing.assert_frame_equal(result.to_frame(), expected, check_names=False)
    np.testing.assert_array_equal(result.points["b"], expected["b"])
    assert np.isnan(result.values).sum() == result.num_nonfinite > 0


@pytest.mark.parametrize("x0", [START, jnp.array(START)])
def test_points_beyond_the_memory_are_dropped_and_their_values_kept(x0, monkeypatch):
    monkeypatch.setattr(ledger, "_MOST_COORDINATES", 58)
    result = run(x0=x0)
    assert result.points is None and list(result.to_frame()) == ["value"]
    assert len(result.values) == 30 and result.values.min() == result.fun


def test_the_plot_has_the_course_and_each_variable():
    matplotlib.use("agg")
    fit = recorded_call(recorded_function)
    course, *others = (figure := fit.plot()).axes
    figure.canvas.draw()
    np.testing.assert_array_equal(course.lines[-1].get_ydata(), fit.history)
    assert [axes.get_xlabel() for axes in others] == ["n", "rate", "value"]
    assert others[1].get_xscale() == "log" and len(fit.plot(["n"]).axes) == 2
    with pytest.raises(zo.InputError, match="no variable 'm'"):
        fit.plot(["m"])
    matplotlib.pyplot.close("all")
