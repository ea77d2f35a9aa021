"""Most fits share three parameters and forty residuals, and so one compiled optimizer."""

import concurrent.futures
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import Recorded
from tests.minimization.test_uncertainty import BEST, ERRORS, STAY, T, Y, decay, solved
from zo_l2l_jax.core.losses import Loss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = np.ones(3)
LEAST = decay(BEST) @ decay(BEST)
LOSSES = ["soft_l1", "huber", "cauchy", "arctan"]


def rows(points):
    return np.stack([decay(point) for point in points])


def test_a_fit_agrees_with_scipy_and_counts_every_evaluation():
    fun = Recorded(decay)
    fit = zo.least_squares(fun, START)
    np.testing.assert_allclose(fit.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-5)
    np.testing.assert_array_equal(fit.residuals, decay(fit.x))
    sums = np.sum(np.square(fun.values), axis=1)
    np.testing.assert_array_equal(fit.history, np.minimum.accumulate(sums))
    assert (fit.stop_reason, fit.nfev, fit.fun) == ("converged", len(sums), sums.min())
    assert sum(np.array_equal(point, START) for point in fun.points) == 1
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_the_optimizer_is_told_the_residuals():
    """From their sum alone, a first quadratic in three variables takes ten evaluations."""
    design = np.vander(T, 3)
    fit = zo.least_squares(lambda p: design @ (p - 1.05), START, target=1e-8)
    assert fit.stop_reason == "target" and fit.nfev < 10


@pytest.mark.parametrize("max_evals", [1, 4, 13, 20])
def test_a_tight_budget_goes_to_the_search(max_evals):
    asked, unasked = Recorded(decay), Recorded(decay)
    fit = zo.least_squares(asked, START, max_evals=max_evals)
    zo.least_squares(unasked, START, max_evals=max_evals, standard_errors=False)
    np.testing.assert_array_equal(asked.points, unasked.points)
    assert (fit.stop_reason, fit.nfev) == ("max_evals", max_evals)
    assert np.isnan(fit.standard_errors).all() and "max_evals" in fit.not_known


@pytest.mark.parametrize("standard_errors", [None, True])
def test_a_search_that_would_go_on_leaves_room_for_the_errors(standard_errors):
    budget = zo.least_squares(decay, START, standard_errors=False).nfev
    fit = zo.least_squares(decay, START, max_evals=budget, standard_errors=standard_errors)
    assert fit.stop_reason == "max_evals" and fit.nfev <= budget
    np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-2)


@pytest.mark.parametrize("failure", [np.nan, np.inf, np.full(2, np.nan), np.append(np.nan, T)])
def test_failed_evaluations_may_come_first_and_none_is_paid_twice(failure):
    calls = itertools.count()
    fun = Recorded(lambda p: failure if next(calls) in (0, 1, 7) else decay(p))
    fit = zo.least_squares(fun, START, max_evals=200)
    assert fit.fun == pytest.approx(LEAST) and fit.num_nonfinite == 3
    assert fit.nfev == len(fun.points) and len(np.unique(fun.points[:6], axis=0)) == 6


def test_residuals_and_errors_come_back_in_the_users_form():
    pd = pytest.importorskip("pandas")

    def residuals(p):
        r = decay(p[["a", "k", "c"]].to_numpy())
        return {"early": pd.Series(r[:9], T[:9]), "late": (r[9:39].reshape(5, 6), r[39])}

    fit = zo.least_squares(residuals, pd.Series(START, ["a", "k", "c"]))
    expected = residuals(fit.x)
    pd.testing.assert_series_equal(fit.residuals["early"], expected["early"])
    jax.tree.map(np.testing.assert_array_equal, fit.residuals["late"], expected["late"])
    assert fit.standard_errors["k"] == pytest.approx(ERRORS[1], rel=1e-5)
    assert fit.names == ("a", "k", "c")


def test_batches_and_threads_give_the_same_fit():
    options = {"workers": 4, "max_evals": 300}
    plain = zo.least_squares(decay, START, **options)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        threaded = zo.least_squares(decay, START, executor=pool, **options)
    for fit in (threaded, zo.least_squares(rows, START, batched=True, **options)):
        assert fit.nfev == plain.nfev
        np.testing.assert_array_equal(fit.covariance, plain.covariance)
    np.testing.assert_allclose(plain.standard_errors, ERRORS, rtol=1e-4)


def test_a_compiled_fit_with_a_log_variable_a_pytree_and_a_robust_loss():
    def residuals(p):
        r = p["a"] * jnp.exp(-p["k"] * T) + p["c"] - Y
        return r[:10], {"rest": r[10:]}

    x0 = {"a": jnp.array(1.0), "c": 1.0, "k": zo.Real(1e-3, 1e3, log=True)}
    fit = zo.least_squares(residuals, x0, loss="soft_l1", f_scale=0.05, max_evals=200)
    expected = solved(loss="soft_l1", f_scale=0.05)
    np.testing.assert_allclose([fit.x[name] for name in "akc"], expected, rtol=1e-3)
    np.testing.assert_allclose([fit.standard_errors[name] for name in "akc"], ERRORS, rtol=0.2)
    np.testing.assert_allclose(fit.residuals[1]["rest"], decay(expected)[10:], atol=1e-3)
    assert isinstance(fit.x["k"], jax.Array) and isinstance(fit.residuals[0], jax.Array)


@pytest.mark.parametrize("loss", LOSSES)
def test_robust_losses_are_scipys(loss):
    import scipy.optimize

    def residuals(p):
        return decay(p) + 5 * (np.arange(40) % 13 == 5)

    options = {"loss": loss, "f_scale": 0.2}
    fit = zo.least_squares(residuals, [2.5, 1, 0.4], **options)
    theirs = scipy.optimize.least_squares(residuals, [2.5, 1, 0.4], ftol=1e-14, **options)
    assert fit.fun == pytest.approx(2 * theirs.cost, rel=1e-8)
    np.testing.assert_allclose(fit.residuals, theirs.fun, atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_keeps_signs_small_residuals_and_failures(loss):
    told = Loss(loss, 2.0).transform(np.array([-1e-100, 0, 1e-9, np.inf, np.nan]))
    np.testing.assert_allclose(told, [-1e-100, 0, 1e-9, np.nan, np.nan])


def test_an_optimizer_of_values_gets_the_sum_of_squares():
    options = {"optimizer": zo.zo_sgd(1e-3), "max_evals": 63}
    fit = zo.least_squares(decay, START, **options)
    np.testing.assert_array_equal(
        fit.x, zo.minimize(lambda p: sum(decay(p) ** 2), START, **options).x
    )


def test_a_noisy_fit_has_the_residuals_of_its_own_point():
    rng = np.random.default_rng(0)
    fit = zo.least_squares(lambda p: decay(p) + 1e-3 * rng.normal(size=40), START, max_evals=400)
    assert fit.is_noisy and fit.nfev <= 400
    assert fit.fun == pytest.approx(fit.residuals @ fit.residuals)
    np.testing.assert_allclose(fit.residuals, decay(fit.x), atol=5e-3)
    assert np.all(abs(fit.x - BEST) < ERRORS)


@pytest.mark.parametrize("call", [9, -2])
def test_ctrl_c_returns_the_fit_so_far_in_the_search_or_after_it(call):
    call, calls = call % zo.least_squares(decay, START).nfev, itertools.count()

    def residuals(p):
        if next(calls) == call:
            raise KeyboardInterrupt
        return decay(p)

    fit = zo.least_squares(residuals, START)
    assert (fit.stop_reason, fit.nfev) == ("interrupted", call + 1)
    np.testing.assert_array_equal(fit.residuals, decay(fit.x))
    assert "not known" in fit.summary()


def test_a_callback_sees_each_step_once_with_its_residuals():
    seen = []
    zo.least_squares(decay, START, callback=lambda fit: seen.append(fit) or fit.nit == 5)
    assert [fit.nfev for fit in seen] == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(seen[-1].residuals, decay(seen[-1].x))


def test_a_hundred_thousand_residuals():
    t = np.linspace(0, 1, 100_000)
    y = 2 * t + np.random.default_rng(0).normal(size=len(t))
    line, covariance = np.polyfit(t, y, 1, cov=True)
    fit = zo.least_squares(lambda p: p[0] * t + p[1] - y, line, optimizer=STAY)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-6)


@pytest.mark.parametrize("later", [np.ones(39), np.ones((4, 10)), {"r": np.ones(40)}, 1e9])
def test_a_change_of_shape_is_named_and_nothing_is_lost(later):
    calls = itertools.count()
    with pytest.raises(zo.InputError, match=r"changed from \(40,\) to") as caught:
        zo.least_squares(lambda p: later if next(calls) == 6 else decay(p), START)
    fit = caught.value.minimize_result
    assert fit.nfev == 7
    np.testing.assert_array_equal(fit.residuals, decay(fit.x))


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda p: None, {}, "real number"),
        (lambda p: 1j * p, {}, "real number"),
        (lambda p: {"r": "1"}, {}, "real number"),
        (lambda p: np.empty(0), {}, "at least one"),
        (lambda p: np.append(p, np.nan), {"max_evals": 1}, "NaN or infinity at all"),
        (lambda p: np.ones(40), {"batched": True, "workers": 4}, "row for each point"),
        (lambda p: list(np.ones((4, 4))), {"batched": True, "workers": 4}, "row for each point"),
        (decay, {"loss": "l1"}, "soft_l1"),
        (decay, {"f_scale": 0}, "f_scale"),
        (decay, {"loss": "huber", "absolute_sigma": True}, "absolute_sigma"),
        (decay, {"max_nfev": 9}, "no max_nfev.*max_evals"),
    ],
)
def test_bad_residuals_and_options_are_refused(residuals, options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.least_squares(
            residuals, START, optimizer=None if "batched" in options else STAY, **options
        )


def test_a_loss_in_your_own_loop_gives_the_drivers_points():
    options, fun = {"loss": "cauchy", "f_scale": 0.3}, Recorded(decay)
    optimizer = zo.pretrained("quadratic", num_residuals=40, **options)
    fit = zo.least_squares(fun, START, optimizer=optimizer, max_evals=8)
    assert fit.fun == pytest.approx(np.sum(0.09 * np.log1p(fit.residuals**2 / 0.09)))
    state = optimizer.init(jax.random.key(0), START)
    for expected in fun.points:
        points, state = optimizer.ask(state)
        np.testing.assert_allclose(points[0], expected, rtol=1e-4)
        state = optimizer.tell(state, rows(np.asarray(points, np.float64)))
