"""The time that `zo.least_squares` itself takes, beside DFO-LS.

python -m benchmarks.least_squares.own_cost
"""

from collections.abc import Callable
from typing import Any

import dfols
import jax
import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.own_cost import timed
from examples import many_fits

_BUDGET = 200
_NUM_FITS, _NUM_STEPS = 1000, 14  # The steps take our fits as low as those of DFO-LS.
_NUM_TIMED_FITS = 100  # The loop over DFO-LS is timed on these, and scaled.


def least_time(function: Callable[[], Any]) -> tuple[float, Any]:
    return min((timed(function) for _ in range(3)), key=lambda run: run[0])


def one_problem(num_residuals: int) -> None:
    """A sum of five decays is fitted so slowly that both solvers spend the whole budget."""
    times = np.linspace(0, 3, num_residuals)
    start = np.repeat(np.arange(1.0, 6), 2)

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.exp(-np.outer(times, x[1::2])) @ x[::2] - 1 / (1 + times)

    def fit() -> Any:
        return zo.least_squares(residuals, start, max_evals=_BUDGET, standard_errors=False)

    first, _ = timed(fit)
    ours, result = least_time(fit)
    theirs, peer = least_time(
        lambda: dfols.solve(residuals, start, maxfun=_BUDGET, do_logging=False)
    )
    print(f"d = 10, {num_residuals} residuals: {first - ours:.1f} s of compiling, then", end=" ")
    print(
        f"{1e3 * ours / result.nfev:.2f} ms an evaluation, DFO-LS {1e3 * theirs / peer.nf:.2f} ms"
    )


def many_problems() -> None:
    optimizer = zo.pretrained("quadratic", num_residuals=len(many_fits.TIMES), restarts=False)

    def fit(key: jax.Array, series: jax.Array) -> jax.Array:
        def step(state: Any, _: None) -> tuple[Any, None]:
            points, state = optimizer.ask(state)
            return optimizer.tell(state, jax.vmap(many_fits.curve)(points) - series), None

        return jax.lax.scan(step, optimizer.init(key, many_fits.START), length=_NUM_STEPS)[0].x

    def residuals(x: np.ndarray, series: np.ndarray) -> np.ndarray:
        return many_fits.curve(x, np) - series

    _, series = many_fits.simulate(_NUM_FITS)
    fit_all, keys = jax.jit(jax.vmap(fit)), jax.random.split(jax.random.key(0), _NUM_FITS)
    first, _ = timed(lambda: np.asarray(fit_all(keys, series)))
    ours, fits = least_time(lambda: np.asarray(fit_all(keys, series), float))
    some, start = series[:_NUM_TIMED_FITS], many_fits.START.astype(float)
    for name, options in (("to its own end", {}), (f"for {_NUM_STEPS}", {"maxfun": _NUM_STEPS})):
        theirs, peers = timed(
            lambda options=options: [  # type: ignore[misc]
                dfols.solve(residuals, start, argsf=(each,), do_logging=False, **options)
                for each in some
            ]
        )
        theirs *= _NUM_FITS / _NUM_TIMED_FITS
        triples = zip(fits, some, peers, strict=False)
        as_low = np.mean([np.sum(residuals(x, s) ** 2) < 1.00001 * p.obj for x, s, p in triples])
        print(f"{_NUM_FITS} fits: {ours:.2f} s after {first - ours:.1f} s of compiling.", end=" ")
        print(f"DFO-LS {name}, {np.median([peer.nf for peer in peers])} evaluations:", end=" ")
        print(f"{theirs:.0f} s, a ratio of {theirs / ours:.0f}. Ours is as low in {as_low:.0%}.")


if __name__ == "__main__":
    jax.devices()  # Starting JAX is not compiling.
    for count in (40, 1000):
        one_problem(count)
    many_problems()
