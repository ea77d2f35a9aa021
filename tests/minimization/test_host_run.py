import concurrent.futures
import itertools
import multiprocessing
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl

GENERAL = zo.pretrained("general")


def failing_at(call, error):
    calls = itertools.count(1)

    def fun(x):
        if next(calls) == call:
            raise error
        return bowl(x)

    return Recorded(fun)


def test_finds_the_optimum_with_numpy_arguments(recorded_bowl):
    result = zo.minimize(recorded_bowl, START, max_evals=1000)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-3)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in recorded_bowl.points)
    assert result.stop_reason == "converged"
    assert "converged" in result.message


@settings(deadline=None, max_examples=15, derandomize=True)
@given(st.integers(1, 90) | st.just(5))
@pytest.mark.parametrize("optimizer", [None, GENERAL])
def test_spends_exactly_the_budget_and_returns_the_best_query(optimizer, max_evals):
    fun = Recorded(lambda x: np.sqrt(bowl(x)))
    result = zo.minimize(fun, START, max_evals=max_evals, optimizer=optimizer)
    assert result.stop_reason == "max_evals"
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(fun.values))
    assert result.nfev == len(fun.points) == max_evals
    assert result.fun == min(fun.values) == np.sqrt(bowl(result.x))
    np.testing.assert_array_equal(fun.points[0], START)


def test_points_that_the_budget_has_cut_off_are_no_evidence_of_convergence():
    full = zo.minimize(bowl, START, workers=20)
    cut = zo.minimize(bowl, START, workers=20, max_evals=full.nfev - 19)
    assert (full.stop_reason, cut.stop_reason) == ("converged", "max_evals")


def test_the_seed_decides_the_run():
    def fun(x):
        return bowl(x) ** 2

    first, again, other = (zo.minimize(fun, START, max_evals=100, seed=s) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.x, again.x)
    assert first.fun != other.fun


def test_batches_and_threads_give_the_same_run():
    options, batches = {"max_evals": 110, "workers": 20}, Recorded(bowl)
    plain = zo.minimize(bowl, START, **options)
    batched = zo.minimize(batches, START, batched=True, **options)
    assert [len(batch) for batch in batches.points] == [20] * 5 + [10]
    with concurrent.futures.ThreadPoolExecutor(3) as executor:
        threaded = zo.minimize(bowl, START, executor=executor, **options)
    for result in (batched, threaded):
        np.testing.assert_array_equal(result.x, plain.x)
        assert result.nfev == 110


def test_an_executor_evaluates_side_by_side():
    barrier = threading.Barrier(4, timeout=60)

    def fun(x):
        barrier.wait()
        return bowl(x)

    with concurrent.futures.ThreadPoolExecutor(4) as executor:
        assert zo.minimize(fun, START, max_evals=40, executor=executor).nfev == 40


def test_a_process_pool_gives_the_same_run():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as executor:
        pooled = zo.minimize(np.linalg.norm, OPTIMUM, max_evals=60, executor=executor)
    assert pooled.fun == zo.minimize(np.linalg.norm, OPTIMUM, max_evals=60).fun


def eager_jax(x):
    return float(jax.numpy.sum(x**2))


def jitted_jax(x):
    return float(_square(x))


_square = jax.jit(lambda x: x @ x)


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork here.")
def test_a_forked_pool_runs_numpy_and_refuses_jax_rather_than_hang():
    jitted_jax(START)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert zo.minimize(bowl, START, max_evals=40, executor=pool).nfev == 40
        for fun in (eager_jax, jitted_jax):
            with pytest.raises(zo.InputError, match="spawn"):
                zo.minimize(fun, START, max_evals=40, executor=pool)


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork here.")
def test_a_forked_pool_that_has_been_used_before_refuses_jax_too():
    """In a process of its own, which has not yet run `minimize`, and which a hang cannot stall."""
    program = """
import concurrent.futures, multiprocessing, signal, jax, numpy as np
def fun(x):
    signal.alarm(60)
    return float(jax.numpy.tanh(x).sum())
def used_pool():
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    pool.submit(abs, 1).result()
    return pool
jax.numpy.ones(2).sum().block_until_ready()
before_import = used_pool()
import zo_l2l_jax as zo
for pool in (before_import, used_pool()):
    try:
        zo.minimize(fun, np.ones(2), executor=pool, optimizer=zo.zo_sgd(1), max_evals=1)
    except zo.InputError as error:
        print(error)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).count("spawn") == 2


def test_threads_keep_the_callers_64_bit_mode():
    fun = Recorded(lambda x: jax.numpy.sum(x))
    with jax.enable_x64(), concurrent.futures.ThreadPoolExecutor(1) as executor:
        zo.minimize(fun, START, max_evals=3, executor=executor)
    assert {value.dtype.name for value in fun.values} == {"float64"}


def test_an_objective_may_overwrite_its_argument():
    def fun(x):
        value = bowl(x)
        x[:] = 99
        return value

    assert zo.minimize(fun, START, max_evals=60).fun == zo.minimize(bowl, START, max_evals=60).fun


def test_objectives_run_at_the_highest_precision():
    fun = Recorded(lambda x: float(jax.config.jax_default_matmul_precision == "highest"))
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        for options in ({}, {"executor": executor}, {"batched": True}):
            zo.minimize(fun, START, max_evals=1, **options)
    assert fun.values == [1, 1, 1]


def test_noise_does_not_stop_progress():
    rng = np.random.default_rng(0)
    result = zo.minimize(lambda x: bowl(x) + 0.1 * rng.normal(), START, max_evals=2000)
    assert bowl(result.x) < 0.2


def test_stops_at_the_evaluation_that_reaches_the_target(recorded_bowl):
    result = zo.minimize(recorded_bowl, START, target=0.1)
    assert result.stop_reason == "target"
    assert result.nfev == len(recorded_bowl.values)
    assert result.fun == recorded_bowl.values[-1] <= 0.1 < min(recorded_bowl.values[:-1])


def test_a_callback_sees_each_batch_and_only_true_stops_it():
    seen = []

    def callback(result):
        seen.append(result)
        return True if result.nit == 3 else 17

    result = zo.minimize(bowl, START, callback=callback, workers=20)
    assert [(each.nfev, each.stop_reason) for each in seen] == [(20, None), (40, None), (60, None)]
    assert (result.stop_reason, result.fun) == ("callback", seen[-1].fun)


def test_the_progress_bar_is_shown_only_on_request(capsys):
    zo.minimize(bowl, START, max_evals=50)
    assert capsys.readouterr().err == ""
    zo.minimize(bowl, START, max_evals=50, progress=True)
    assert "50/50" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_goes_on_past_non_finite_values_and_counts_them(bad):
    fun = Recorded(lambda x: bad if x[0] > 1.1 or x[1] > 0.1 else bowl(x))
    result = zo.minimize(fun, START, max_evals=1500)
    assert result.num_nonfinite == np.sum(~np.isfinite(fun.values)) > 0
    assert 0 <= result.fun < 1e-3


def test_leaves_a_start_without_a_value():
    result = zo.minimize(lambda x: bowl(x) if x[3] > 2 else np.nan, START, max_evals=1500)
    assert result.fun < 1e-3


@pytest.mark.parametrize(("max_evals", "spent"), [(5, 5), (10_000, 500)])
def test_no_finite_value_anywhere_is_an_error(max_evals, spent):
    with pytest.raises(zo.InputError, match=f"NaN or infinity at all {spent} points"):
        zo.minimize(lambda x: np.nan, START, max_evals=max_evals)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1, 1e9), (1e-200, 0), (1e200, -1e203)])
def test_scale_and_offset_do_not_matter(scale, offset):
    result = zo.minimize(lambda x: scale * bowl(x) + offset, START, max_evals=1000)
    assert bowl(result.x) < 1e-5


@pytest.mark.parametrize("edge", [0.5, -0.5])
def test_a_huge_penalty_does_not_hide_the_slope(edge):
    result = zo.minimize(lambda x: 1e300 if x[1] > edge else bowl(x), START, max_evals=2000)
    assert result.fun < 1e-3


@pytest.mark.parametrize("step_size", [1e-4, 1e3])
def test_recovers_from_a_poor_step_size(step_size):
    assert zo.minimize(bowl, START, max_evals=3000, step_size=step_size).fun < 1e-4


def test_an_exception_carries_the_best_point():
    fun = failing_at(47, ZeroDivisionError("mine"))
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        zo.minimize(fun, START)
    result = caught.value.minimize_result
    assert (result.stop_reason, result.nfev) == ("error", 47)
    assert result.fun == min(fun.values) == bowl(result.x)


def test_an_exception_in_a_worker_carries_the_best_point():
    fun = failing_at(47, ZeroDivisionError())
    executor = concurrent.futures.ThreadPoolExecutor(2)
    with executor, pytest.raises(ZeroDivisionError) as caught:
        zo.minimize(fun, START, executor=executor)
    result = caught.value.minimize_result
    assert (result.nfev, result.fun) == (len(fun.points), min(fun.values))


def test_ctrl_c_returns_the_best_point():
    fun = failing_at(47, KeyboardInterrupt())
    result = zo.minimize(fun, START)
    assert (result.stop_reason, result.nfev, result.fun) == ("interrupted", 47, min(fun.values))


def test_ctrl_c_passes_through_when_there_is_nothing_to_return():
    with pytest.raises(KeyboardInterrupt):
        zo.minimize(failing_at(1, KeyboardInterrupt()), START)


@pytest.mark.parametrize("output", [None, "1", 1j, np.ones(2), (1.0, np.ones(5))])
def test_a_value_that_is_not_a_number_is_refused(output):
    with pytest.raises(zo.InputError, match="fun returned"):
        zo.minimize(lambda x: output, START)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"seed": "1"}, "seed"),
        ({"optimizer": "general"}, "Give an Optimizer"),
        ({"target": np.nan}, "target"),
        ({"tol": -1}, "tol"),
        ({"workers": 0}, "workers"),
        (
            {"optimizer": zo.pretrained("quadratic", bounds=(0, 1)), "bounds": (0, 2)},
            "bounds of its own",
        ),
        ({"callback": 1}, "callback"),
        ({"executor": 4}, "concurrent.futures"),
        ({"executor": concurrent.futures.Executor(), "batched": True}, "single points"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, message, recorded_bowl):
    with pytest.raises(zo.InputError, match=message):
        zo.minimize(recorded_bowl, START, **options)
    assert not recorded_bowl.points
