import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, bowl

optimize = pytest.importorskip("scipy.optimize")


def solve(fun=bowl, x0=START, **arguments):
    return optimize.minimize(fun, x0, method=zo.scipy_method, **arguments)


@pytest.mark.parametrize(
    "bounds", [None, [(None, 1), (-1, None), (0, 1), (0, 1), (-3, 3)], optimize.Bounds(-1, 1)]
)
def test_agrees_with_scipys_own_method(bounds):
    def fun(x, shift, offset):
        return bowl(x - shift) + offset

    ours = solve(fun, args=(0.25, 7), bounds=bounds, options={"maxfev": 1500})
    theirs = optimize.minimize(fun, START, args=(0.25, 7), bounds=bounds, method="L-BFGS-B")
    assert isinstance(ours, optimize.OptimizeResult)
    assert (ours.success, ours.status) == (True, 0)
    assert ours.nfev < 200
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4)


def test_a_looser_tol_ends_the_run_sooner():
    loose, tight = (solve(lambda x: bowl(x) ** 2, tol=tol) for tol in (1e-2, 1e-7))
    assert "converged" in loose.message
    assert loose.nfev < tight.nfev
    assert 1e-10 < bowl(loose.x) < 1e-3
    assert bowl(tight.x) < 1e-10


def test_a_plain_callback_receives_x():
    seen = []
    result = solve(callback=seen.append, options={"maxiter": 3})
    assert len(seen) == result.nit == 3
    assert result.nfev == 60
    np.testing.assert_array_equal(seen[-1], result.x)


def test_a_callback_may_take_the_result_and_stop_the_run():
    def callback(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.success, result.status) == (False, 99)
    assert result.fun < 1


def test_a_start_outside_the_bounds_is_moved_with_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="outside the bounds"):
        result = solve(x0=OPTIMUM, bounds=[(0, 1)] * 5, options={"maxfev": 1})
    np.testing.assert_array_equal(result.x, np.clip(OPTIMUM, 0, 1))


def test_what_it_cannot_use_is_named():
    with pytest.warns(optimize.OptimizeWarning, match="does not use: gtol"):
        solve(options={"maxfev": 1, "gtol": 1e-3})
    with pytest.raises(zo.InputError, match="5 variables"):
        solve(bounds=[(0, 1)] * 2)


def test_under_basinhopping_ctrl_c_stops_the_search_and_an_infinite_region_does_not():
    def hop(fun):
        local = {"method": zo.scipy_method, "options": {"maxfev": 40}}
        return optimize.basinhopping(fun, START, 5, stepsize=60, minimizer_kwargs=local, rng=0)

    assert hop(lambda x: bowl(x) if abs(x).max() < 5 else np.inf).fun < bowl(START)
    calls = iter(range(50))

    def interrupted(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        hop(interrupted)
    assert caught.value.minimize_result.fun < np.inf
