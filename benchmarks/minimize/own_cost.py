"""The time that `zo.minimize` itself takes, beside SciPy's COBYQA.

python -m benchmarks.own_cost
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import zo_l2l_jax as zo
from examples import many_fits

_NUM_FITS = 1000
_NUM_TIMED_FITS = 50  # COBYQA's loop is timed on these, and scaled.


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def cobyqa(fun: Callable[..., Any], x0: np.ndarray, *args: Any, **options: Any) -> Any:
    return scipy.optimize.minimize(fun, x0, args, method="COBYQA", options=options)


def one_problem() -> None:
    rosen, start = scipy.optimize.rosen, np.full(10, -1.2)
    jax.devices()  # Starting JAX is not compiling.
    first, _ = timed(lambda: zo.minimize(rosen, start, max_evals=500))
    ours = theirs = np.inf
    for _ in range(3):  # The least of three, taken in turn.
        seconds, result = timed(lambda: zo.minimize(rosen, start, max_evals=500))
        ours = min(ours, seconds)
        seconds, peer = timed(lambda: cobyqa(rosen, start, maxfev=500))
        theirs = min(theirs, seconds)
    print(f"Compiling in a first call: {first - ours:.1f} s")
    print(f"An evaluation at d = 10: {1e3 * ours / result.nfev:.2f} ms", end=", ")
    print(f"COBYQA {1e3 * theirs / peer.nfev:.2f} ms")


def many_problems() -> None:
    _, series = many_fits.simulate(_NUM_FITS)
    keys = jax.random.split(jax.random.key(0), _NUM_FITS)
    first, _ = timed(lambda: np.asarray(many_fits.fit_all(keys, series)))
    ours, fits = timed(lambda: np.asarray(many_fits.fit_all(keys, series)))
    some, start = series[:_NUM_TIMED_FITS], many_fits.START.astype(float)
    options = {"maxfev": many_fits.NUM_STEPS, "initial_tr_radius": 0.5}
    theirs, peers = timed(lambda: [cobyqa(many_fits.loss, start, s, np, **options) for s in some])
    theirs *= _NUM_FITS / _NUM_TIMED_FITS
    triples = zip(fits.astype(float), some, peers, strict=False)
    as_good = np.mean([many_fits.loss(x, s, np) < 1.00001 * peer.fun for x, s, peer in triples])
    print(f"{_NUM_FITS} fits: {ours:.2f} s after {first - ours:.1f} s of compiling", end=", ")
    print(f"COBYQA {theirs:.0f} s, a ratio of {theirs / ours:.0f}")
    print(f"Our loss is as low as COBYQA's, to five digits, in {as_good:.0%} of its fits")


if __name__ == "__main__":
    one_problem()
    many_problems()
