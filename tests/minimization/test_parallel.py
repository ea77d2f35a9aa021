"""Asynchronous runs, clusters, and evaluations that fail or take too long."""

import concurrent.futures
import itertools
import os
import signal
import threading
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.climber import climber
from tests.minimization.conftest import Recorded
from tests.minimization.test_constraints import check, simulate
from tests.minimization.test_discrete import GRID, on_grid
from tests.minimization.test_journal import bowl, crashing, run
from tests.minimization.test_uncertainty import BEST, ERRORS, decay

PATIENCE = 60  # Seconds, which only a failing test waits for.


@pytest.fixture
def pool():
    with concurrent.futures.ThreadPoolExecutor(3) as executor:
        yield executor


def test_a_slow_evaluation_holds_up_no_other_worker(pool):
    calls, released = itertools.count(), threading.Event()

    def fun(x):
        number = next(calls)
        if number == 29:
            released.set()
        assert number != 1 or released.wait(PATIENCE)
        return bowl(x)

    result = run(fun, executor=pool, asynchronous=True)
    assert result.nfev == next(calls) == len(np.unique(result.points, axis=0)) == 30
    np.testing.assert_array_equal(result.values, bowl(result.points))
    assert result.fun < 0.3


def test_constraints_grids_and_fits_run_asynchronously(pool):
    options = {"executor": pool, "asynchronous": True}
    result = run(simulate, max_evals=200, **options)
    check(result)
    assert len(np.unique(result.points, axis=0)) == 200
    for optimizer in (climber(), climber(0)):
        paid = Recorded(on_grid)
        assert run(paid, GRID, optimizer=optimizer, **options).stop_reason == "exhausted"
        assert len(set(map(tuple, paid.points))) == len(paid.points) == 18
    fit = run(decay, BEST, zo.least_squares, optimizer=climber(converges_after=5), **options)
    np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-4)


def test_an_asynchronous_run_counts_what_was_under_way_and_resumes(pool, tmp_path):
    paid = Recorded(bowl)
    options = {"executor": pool, "asynchronous": True, "journal": tmp_path / "run"}
    stopped = run(paid, callback=lambda result: result.nfev >= 5, **options)
    assert stopped.nfev == len(paid.values)
    with pytest.raises(MemoryError) as caught:
        run(crashing(paid, 5), **options)
    assert caught.value.minimize_result.nfev == len(paid.values) + 1
    result = run(paid, **options)
    assert result.nfev == len(paid.values) == len(np.unique(paid.points, axis=0)) == 30
    assert result.fun == min(paid.values)


def test_a_point_that_is_asked_for_twice_at_once_is_paid_once_and_told_twice(pool):
    class State(NamedTuple):
        x: jax.Array
        told: jax.Array

    # It asks for 0 twice, then for 1 twice, and so on, and ends once 0 has been told twice.
    twice = zo.Optimizer(
        init=lambda key, x0: State(x0, 0 * x0),
        ask=lambda state: (jnp.stack([state.x, state.x]), state._replace(x=state.x + 1)),
        tell=lambda state, values, points: state._replace(told=state.told + (points[0] == 0)),
        num_points=2,
        needs=zo.Needs(values="exact", takes_points=True),
        verdict=lambda state: zo.Verdict(state.x, has_converged=state.told == 2),
    )
    result = run(abs, 0, optimizer=twice, executor=pool, asynchronous=True)
    assert result.stop_reason == "converged" and len(set(result.points)) == result.nfev


def test_the_general_optimizer_keeps_its_digits_asynchronously(pool):
    options = {"executor": pool, "asynchronous": True, "max_evals": 600}
    assert (
        run(lambda x: 1e6 + bowl(x), optimizer=zo.pretrained("general"), **options).fun < 1e6 + 1e-4
    )


def fragile(x):
    if np.max(x[..., 0]) > 2.5:
        raise RuntimeError("mesh\nfailed")
    return bowl(x)


@pytest.mark.parametrize("mode", ["plain", "batched", "executor", "asynchronous"])
def test_an_exception_may_count_as_a_failed_point(mode, pool):
    options = {"batched": mode == "batched", "asynchronous": mode == "asynchronous"}
    options["executor"] = pool if mode in ("executor", "asynchronous") else None
    result = run(fragile, on_error="continue", workers=1 if mode == "batched" else 3, **options)
    has_failed = result.points[:, 0] > 2.5
    assert result.nfev == 30 and result.num_nonfinite == has_failed.sum() > 0
    assert set(result.to_frame()["error"][has_failed]) == {"RuntimeError: mesh\nfailed"}


def test_if_everything_fails_the_first_error_is_shown_and_a_mended_run_goes_on(tmp_path):
    calls, options = itertools.count(), {"on_error": "continue", "journal": tmp_path / "run"}

    def broken(x):
        raise OSError(f"no licence {next(calls)}")

    with pytest.raises(zo.InputError, match=r"All 10 .* OSError: no licence 0") as caught:
        run(broken, **options)
    assert str(caught.value.__cause__) == "no licence 0"
    assert run(**options).num_nonfinite == 10


def test_a_broken_pool_and_a_wrong_answer_are_no_failed_points(pool):
    with pytest.raises(zo.InputError, match="fun returned"):
        run(lambda x: "text", on_error="continue")
    broken = concurrent.futures.ThreadPoolExecutor(1, initializer=lambda: 1 / 0)
    with pytest.raises(concurrent.futures.BrokenExecutor):
        run(executor=broken, on_error="continue")


@pytest.mark.parametrize("is_pooled", [False, True])
def test_an_endless_evaluation_is_given_up_and_ended(is_pooled, pool):
    calls, ended = itertools.count(), threading.Event()

    def fun(x):
        if next(calls) == 0:
            try:
                while True:
                    time.sleep(0.01)
            finally:
                ended.set()
        return bowl(x)

    result = run(fun, timeout=0.5, max_evals=4, executor=pool if is_pooled else None)
    assert result.nfev == 4 and ended.wait(PATIENCE)
    assert "more than 0.5 seconds" in result.to_frame()["error"].dropna().iloc[0]


@pytest.mark.parametrize("options", [{}, {"workers": 3}, {"asynchronous": True, "workers": 1}])
def test_no_evaluation_begins_once_the_time_is_up(options, pool, monkeypatch):
    paid, real = Recorded(bowl), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: real() + 3600 * len(paid.values))
    executor = pool if "asynchronous" in options else None
    result = run(paid, max_time=4.5 * 3600, executor=executor, **options)
    assert (result.stop_reason, result.nfev, len(paid.values)) == ("max_time", 5, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"asynchronous": True, "executor": None}, "Give an executor"),
        ({"asynchronous": True, "optimizer": zo.zo_sgd(1)}, "whole steps"),
        ({"on_error": "ignore"}, "'raise' or 'continue'"),
        ({"timeout": 0}, "seconds above 0"),
        ({"max_time": "1h"}, "seconds above 0"),
        ({"journal": True}, "path of a file"),
        ({"journal": "."}, "Cannot write the journal"),
    ],
)
def test_bad_options_are_refused(options, message, pool):
    with pytest.raises(zo.InputError, match=message):
        run(**{"executor": pool} | options)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    no_pages = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **local, **no_pages) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_client_and_its_executor_give_their_size_and_hide_no_noise(client):
    for executor in (client, client.get_executor()):
        result = run(lambda x: np.random.random(), executor=executor, optimizer=climber(0))
        assert result.nit == 10 and len(set(result.values)) == 30


def test_steps_grow_with_the_cluster_and_a_killed_worker_loses_nothing(client, tmp_path):
    sizes, mark = [], tmp_path / "killed"

    def grow(result):
        sizes.append(result.nfev)
        if result.nit == 2:
            client.cluster.scale(2)
            client.wait_for_workers(2, PATIENCE)

    run(lambda x: float(x @ x), executor=client, callback=grow, max_evals=17)
    assert sizes == [3, 6, 11, 17]  # On beginning again, it asks for its best point, which is free.

    def fun(x):
        if x[0] < 1 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return float(x @ x)

    result = run(fun, executor=client, asynchronous=True, journal=tmp_path / "run")
    assert mark.exists() and (result.nfev, result.num_nonfinite) == (30, 0)
    assert len((tmp_path / "run").read_text().splitlines()) == 30
