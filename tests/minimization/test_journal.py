"""Resuming from a journal, whatever the search."""

import concurrent.futures
import itertools
import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import zo_l2l_jax as zo
from tests.minimization import conftest
from tests.minimization.climber import climber
from tests.minimization.conftest import Recorded
from tests.minimization.test_constraints import START, cost, simulate
from tests.minimization.test_discrete import GRID, on_grid
from tests.minimization.test_uncertainty import BEST, decay
from tests.release.forking import Process
from zo_l2l_jax.minimization.host import stepping

VERSION_1 = Path(__file__).with_name("journal_version_1.jsonl")


def bowl(x):
    return cost(x + 1)


def run(fun=bowl, x0=START, driver=zo.minimize, **options):
    return driver(fun, x0, **{"optimizer": climber(), "max_evals": 30} | options)


def crashing(fun, call):
    calls = itertools.count()

    def crash(*arguments):
        if next(calls) == call:
            raise MemoryError
        return fun(*arguments)

    return crash


def assert_same(result, expected):
    assert (result.nfev, result.nit) == (expected.nfev, expected.nit)
    assert (result.fun, result.stop_reason) == (expected.fun, expected.stop_reason)
    np.testing.assert_equal(result.points, expected.points)
    np.testing.assert_equal(result.history, expected.history)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "run.jsonl"


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (bowl, {}),
        (bowl, {"optimizer": climber(0)}),  # Every point is the same.
        (bowl, {"workers": 3, "target": 0.3}),
        (bowl, {"optimizer": zo.zo_sgd(0.1, num_queries=2)}),
        (lambda x: np.nan if x[0] == 2 else simulate(x), {"workers": 3}),
        (cost, {"constraints": NonlinearConstraint(np.sum, -1, 2)}),
        (on_grid, {"x0": GRID}),
    ],
)
def test_a_run_that_crashes_at_every_fifth_call_ends_as_an_unbroken_one(fun, options, path):
    unbroken, paid = run(fun, **options), Recorded(fun)
    while len(paid.values) + 4 < unbroken.nfev:
        with pytest.raises(MemoryError):
            run(crashing(paid, 4), journal=path, **options)
    for _ in range(2):
        assert_same(run(paid, journal=path, **options), unbroken)
    assert len(paid.values) == unbroken.nfev


def test_a_larger_budget_goes_on_and_a_smaller_one_loses_nothing(path):
    paid, options = Recorded(bowl), {"journal": path, "workers": 3}
    run(paid, max_evals=10, **options)
    longer = run(paid, **options)
    assert_same(longer, run(workers=3))
    shorter = run(paid, max_evals=2, **options)
    assert (shorter.fun, shorter.nfev, len(paid.values)) == (longer.fun, 30, 30)


def test_a_fit_resumes_within_its_jacobian_and_keeps_the_form_of_its_residuals(path):
    def residuals(p):
        return {"early": decay(p)[:10].reshape(2, 5), "late": (decay(p)[10:39], decay(p)[39])}

    options = {"x0": BEST, "driver": zo.least_squares, "optimizer": climber(converges_after=5)}
    unbroken, paid = run(residuals, **options), Recorded(residuals)
    with pytest.raises(MemoryError):
        run(crashing(paid, unbroken.nfev - 2), journal=path, **options)
    for _ in range(2):
        fit = run(paid, journal=path, **options)
        assert fit.summary() == unbroken.summary() and fit.not_known is None
        np.testing.assert_equal(fit.residuals, unbroken.residuals)
    assert len(paid.values) == unbroken.nfev
    longer = run(paid, journal=path, **options | {"optimizer": climber()})
    assert len(paid.values) == longer.nfev <= 30


@pytest.mark.parametrize("without", [(), ("takes_points",)])
def test_another_search_uses_every_evaluation(without, path):
    first, paid = run(journal=path), Recorded(bowl)
    second = run(paid, journal=path, max_evals=40, optimizer=climber(0.01, without=without))
    np.testing.assert_array_equal(second.points[:30], first.points)
    assert len(paid.points) == 10 and abs(paid.points - first.x).max() < 0.1
    assert len(np.unique(second.points, axis=0)) == 40


def test_a_run_that_has_gone_on_with_another_search_resumes_exactly_too(path, tmp_path):
    run(journal=path, max_evals=10)
    run(journal=path, max_evals=15, optimizer=climber(0.5))
    options = {"optimizer": climber(0.01), "max_evals": 30}
    unbroken = run(journal=shutil.copy(path, tmp_path), **options)
    with pytest.raises(MemoryError):
        run(crashing(bowl, 7), journal=path, **options)
    assert_same(run(journal=path, **options), unbroken)


def test_the_default_optimizer_goes_on_with_a_larger_budget_and_repeats_nothing(path):
    paid = Recorded(lambda x: np.log1p(conftest.bowl(x)))
    first, second = (zo.minimize(paid, conftest.START, max_evals=n, journal=path) for n in (30, 90))
    np.testing.assert_array_equal(second.points[:30], first.points)
    assert second.nfev == len(paid.points) and second.fun < first.fun / 100
    assert not any((x == first.points).all(axis=1).any() for x in paid.points[30:])


def test_a_journal_that_is_slow_to_replay_is_told_in_one_go(path, monkeypatch):
    first = run(journal=path)
    monkeypatch.setattr(stepping, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(stepping, "_REPLAY_SECONDS", 0)
    second = run(journal=path, max_evals=31)
    assert second.nit < 6 and second.nfev == 31
    np.testing.assert_array_equal(second.points[:30], first.points)


def test_a_last_line_torn_anywhere_is_dropped(path):
    unbroken = run(journal=path, max_evals=2)
    whole = path.read_bytes()
    for end in [*range(0, len(whole), 17), len(whole) - 2, len(whole) - 1]:
        path.write_bytes(whole[:end] + b"\0" * (end % 2 and end < len(whole) - 1))
        paid = Recorded(bowl)
        assert_same(run(paid, journal=path, max_evals=2), unbroken)
        assert len(paid.points) == 2 - whole[: end + 1].count(b"\n")
        assert run(journal=path, max_evals=3).nfev == len(path.read_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda text: text.replace('"value":2.0', '"value":1.0'), {}, "Line 1 .* damaged"),
        (lambda text: text.replace('"evaluation":2,', '"evaluation":2'), {}, "Line 3 .* damaged"),
        (lambda text: "".join(text.splitlines(True)[::2]), {}, "Line 2 .* out of order"),
        (lambda text: text + "notes", {}, "Line 4 .* damaged"),
        (lambda text: "my thesis", {}, "not that of a journal"),
        (lambda text: text.replace('"journal":1', '"journal":2'), {}, "later release"),
        (lambda text: text[:-9], {"x0": np.ones(3)}, "other variables"),
        (str, {"x0": {"a": 1, "b": 2}}, "other variables"),
        (str, {"bounds": (0, 3)}, "other variables"),
        (str, {"driver": zo.least_squares}, "written by minimize"),
        (str, {"constraints": NonlinearConstraint(np.sum, 0, 1)}, "0 nonlinear constraints"),
        (str, {"fun": simulate}, "numbers of constraints changed"),
    ],
)
def test_a_refused_journal_stays_as_it_was(damage, options, message, path):
    run(journal=path, max_evals=3)
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(zo.InputError, match=message):
        run(journal=path, **options)
    assert path.read_text() == damaged


def test_a_second_writer_is_refused_until_the_first_has_ended(path):
    def callback(result):
        with pytest.raises(zo.InputError, match="Another run"):
            run(journal=path)

    run(journal=path, max_evals=2, callback=callback)
    assert run(journal=path).nfev == 30


def test_changed_limits_apply_to_the_journals_evaluations(path):
    run(cost, journal=path, constraints=NonlinearConstraint(np.sum, -np.inf, 9))
    result = run(cost, journal=path, constraints=NonlinearConstraint(np.sum, -np.inf, 3.9))
    assert result.success and result.x.sum() <= 3.9


def test_a_worker_s_result_is_on_disk_before_its_step_ends(path):
    def fun(x):
        assert len(path.read_text().splitlines()) == next(calls)
        return bowl(x)

    calls = itertools.count()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        run(fun, journal=path, executor=pool, workers=3, callback=lambda _: True)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork here.")
def test_a_killed_run_resumes_although_its_forked_worker_lives_on(path, tmp_path):
    note = tmp_path / "worker"
    program = f"""
import concurrent.futures, multiprocessing, os, pathlib, signal
from tests.minimization.climber import climber
import zo_l2l_jax as zo
pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
def callback(result):
    pathlib.Path({str(note)!r}).write_text(str(pool.submit(os.getpid).result()))
    os.kill(os.getpid(), signal.SIGKILL)
options = dict(journal={str(path)!r}, executor=pool, callback=callback)
zo.minimize(sum, [2, 2], optimizer=climber(), **options)
"""
    Process("-c", program).finish(-signal.SIGKILL)
    try:
        paid = Recorded(sum)
        assert run(paid, journal=path).nfev == 30 == len(paid.values) + 1
    finally:
        os.kill(int(note.read_text()), signal.SIGKILL)


def recorded_call(fun, **options):
    """The call that wrote the journal of version 1."""
    x0 = {"n": zo.Integer(1, 9), "rate": zo.Real(1e-3, 1), "value": zo.Choice([None, dict, (1, 2)])}
    limit = NonlinearConstraint(lambda p: p["n"] * p["rate"], 0, 1)
    options = {"constraints": limit, "on_error": "continue", "max_evals": 12} | options
    return run(fun, x0, zo.least_squares, **options)


def recorded_function(p):
    residuals = {
        "a": [p["n"] - 3, 1 / (p["n"] - 6)],
        "b": np.log(p["rate"] / 0.2) + bool(p["value"]),
    }
    return zo.Outcome(residuals, constraints=p["n"] - 7, equalities=0)


def test_a_journal_of_version_1_opens_whole(tmp_path):
    path, paid = shutil.copy(VERSION_1, tmp_path), Recorded(recorded_function)
    fit = recorded_call(paid, journal=path, max_evals=13, optimizer=climber(0.7))
    lines = list(map(json.loads, VERSION_1.read_text().splitlines()))
    assert len(lines) == 12 and len(paid.points) == 1
    np.testing.assert_equal(fit.values[:12], np.array([line["value"] for line in lines], float))
    np.testing.assert_equal(fit.points["rate"][:12], [line["rate"] for line in lines])


def test_pandas_reads_a_row_for_each_evaluation(path):
    pd = pytest.importorskip("pandas")
    fit = recorded_call(recorded_function, journal=path)
    frame, ours = pd.read_json(path, lines=True, precise_float=True), fit.to_frame()
    for name in ("n", "rate", "value", "violation"):
        np.testing.assert_array_equal(frame[name], ours[name])
    assert set(frame["x.value"]) <= {"None", "dict", "(1, 2)"}
    assert set(frame["error"].dropna()) == {"ZeroDivisionError: division by zero"}
    assert recorded_call(recorded_function, known=frame, max_evals=1).fun <= fit.fun
