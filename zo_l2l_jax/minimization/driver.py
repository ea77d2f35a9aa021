"""`minimize`: checks the arguments, picks a kind of run, and decides when it stops."""

import contextlib
import math
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Literal

import jax
import numpy as np
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.optimizer import Optimizer, PyTree
from zo_l2l_jax.core.options import DEFAULT_MAX_EVALS
from zo_l2l_jax.minimization.assembly import Parts, assemble
from zo_l2l_jax.minimization.reading import Reader
from zo_l2l_jax.minimization.result import MinimizeResult, StopReason

# The evaluations that may pass before the first finite value.
_PATIENCE = 500
# And the errors. So many in a row are rather a fault of the program than of the points.
_PATIENCE_WITH_ERRORS = 10

Callback = Callable[[MinimizeResult], Any]


class NoFiniteValue(InputError):
    """The objective was undefined wherever it was tried."""


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    max_evals: int = DEFAULT_MAX_EVALS,
    optimizer: Optimizer | None = None,
    bounds: Any = None,
    step_size: Any = None,
    seed: int = 0,
    target: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    batched: bool = False,
    pass_key: bool = False,
    executor: Any = None,
    compiled: bool | None = None,
    tol: float | None = None,
    workers: int | None = None,
    constraints: Any = None,
    constraint_tol: float | None = None,
    journal: PathLike | None = None,
    known: Any = None,
    asynchronous: bool = False,
    on_error: Literal["raise", "continue"] = "raise",
    timeout: float | None = None,
    max_time: float | None = None,
) -> MinimizeResult:
    """Minimizes a function from its values alone.

    Args:
      fun: maps a point in the form of `x0` to a number, or to an `Outcome` with constraints. It
        may return NaN or an infinity where it is undefined.
      x0: the start: a number, a list of numbers, an array, a pytree of these, or a Series.
        Any leaf may be a `Real`, an `Integer` or a `Choice`.
      max_evals: the most points to evaluate. The run ends sooner if it converges.
      optimizer: any `Optimizer`. By default `pretrained("quadratic", learned=False)` for up to a
        few dozen variables, constraints or discrete ones, and otherwise `pretrained("general")`.
      bounds: `(lower, upper)`, each None, a number, or in the form of `x0`; or, as in SciPy, a
        `Bounds` or one `(min, max)` pair for each variable. No query crosses them.
      step_size: the rough distance per variable to the optimum: a number, or in the form of `x0`.
        By default a quarter of the way between a variable's bounds, or else 1. Other optimizers
        than the default work on `x / step_size`, and on `x` itself if it is None.
      seed: the same seed gives the same run.
      target: stop at a feasible point whose value is this low.
      callback: receives the result so far after each batch. Returning True stops the run.
      progress: show a progress bar.
      batched: `fun` takes a leading axis of points, and returns one value for each.
      pass_key: call `fun(x, key)` with a new PRNG key each time, for a noisy JAX function.
      executor: a `concurrent.futures` executor or a Dask `Client`, to evaluate points side by side.
      compiled: compile `fun` and the run together, or call `fun` with NumPy arrays from Python.
        By default the run is compiled if `x0` holds JAX arrays and no option needs Python.
      tol: how closely to locate a minimum, in step sizes. By default 1e-8, or as closely as the
        precision of `x0` allows. Only the quadratic optimizer tests for convergence.
      workers: how many points the quadratic optimizer asks for at once. By default the executor's
        number of workers, up to 20 with `batched`, and otherwise one.
      constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of these. A
        function gets `x` as `fun` does, and a matrix has a column for each of the result's `names`.
        Unlike bounds, they may be crossed on the way.
      constraint_tol: by how much a feasible point may miss a constraint. By default 1e-6, or 1.2e-5
        if any variable has fewer digits than float64.
      journal: a file to which each evaluation is written as it ends. If the file exists, the run
        resumes from it, and its evaluations count towards `max_evals`.
      known: evaluations that cost nothing and are not repeated: `(points, values)`, a DataFrame
        like that of `MinimizeResult.to_frame`, or the path of another journal.
      asynchronous: hand a worker of the executor its next point as soon as it is free.
      on_error: with "continue", an exception in `fun` counts as a failed point.
      timeout: the seconds after which an evaluation counts as a failed point.
      max_time: the seconds after which no evaluation begins. Those under way are awaited.

    Returns:
      The best feasible point evaluated, also after Ctrl-C. Any other exception passes through,
      with the result so far as its attribute `minimize_result`.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> result = zo.minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1, 1])
      >>> result.x.round(6), result.stop_reason
      (array([1., 1.]), 'converged')
    """
    return Driver(SimpleNamespace(**locals()), Reader()).solve()


class Driver:
    """Runs one `call`, which holds the arguments of `minimize` by their names."""

    def __init__(self, call: SimpleNamespace, reader: Reader) -> None:
        self.call, self.max_evals = call, whole_number("max_evals", call.max_evals)
        with contextlib.ExitStack() as resources:
            self.parts: Parts = assemble(call, reader, resources)
            self._resources = resources.pop_all()
        self.ledger, self.run, self.form = self.parts.ledger, self.parts.run, self.parts.form

    def solve(self) -> Any:
        try:
            with self._resources:
                reason = self.search()
                self.run.close()
        except KeyboardInterrupt:
            if self.ledger.tally.fun == math.inf:
                raise
            reason = "interrupted"
        except Exception as error:
            attach_result(self.result("error"), error)
            raise
        return self.result(reason)

    def allowance(self) -> int:
        """How many evaluations the search may make before it asks again. At 0 it ends."""
        return max(self.max_evals - self.ledger.nfev, 0)

    def has_time(self) -> bool:
        return time.monotonic() < self.parts.deadline

    def search(self) -> StopReason:
        try:
            reason = self._steps()
        except BaseException as error:
            with contextlib.suppress(Exception):  # The first error is the one to show.
                self.run.finish(waits=isinstance(error, Exception))
            raise
        self.run.finish()
        if self.ledger.tally.fun == math.inf and reason not in ("callback", "diverged"):
            self._give_up()
        return reason

    def _steps(self) -> StopReason:
        ledger, callback, progress = self.ledger, self.call.callback, self.call.progress
        with tqdm(total=self.max_evals, unit="eval", disable=not progress) as bar:
            for _ in self.run.advance(lambda: self.allowance() * self.has_time()):
                if ledger.tally.fun == math.inf and self._is_hopeless():
                    self._give_up()
                lowest = ledger.lowest
                if progress:
                    bar.set_postfix(best=lowest, refresh=False)
                    bar.update(ledger.nfev - bar.n)
                if lowest <= ledger.target:  # Noisy or not, that is the point which was asked for.
                    ledger.is_noisy, ledger.favourite = False, None
                asked_to_stop = callback and _asks_to_stop(callback, self.result(None))
                if lowest <= ledger.target:
                    return "target"
                if asked_to_stop:
                    return "callback"
                if ledger.has_converged:
                    break
        if self.run.is_exhausted:
            return "exhausted"
        if ledger.has_converged:
            return "converged"
        if not self.allowance():
            return "max_evals"
        return "diverged" if self.has_time() else "max_time"

    def _is_hopeless(self) -> bool:
        """The errors in a journal do not count, since their cause may have been mended."""
        ledger = self.ledger
        without_error = ledger.nfev - len(ledger.errors)
        return without_error >= _PATIENCE or len(self.parts.errors) >= _PATIENCE_WITH_ERRORS

    def _give_up(self) -> None:
        ledger, errors = self.ledger, self.parts.errors
        if not ledger.nfev and not self.has_time():
            raise NoFiniteValue("max_time was up before the first evaluation. Give more time.")
        if not ledger.errors:
            raise NoFiniteValue(
                f"The function gave NaN or infinity at all {ledger.nfev} points tried, x0 "
                "among them. Check it and its data, or start where it is finite."
            )
        raise NoFiniteValue(
            f"All {ledger.nfev} evaluations have failed. Check the function, or start where it "
            f"works. The first error was {next(iter(ledger.errors.values()))}"
        ) from next(iter(errors), None)

    def result(self, reason: StopReason | None) -> MinimizeResult:
        ledger = self.ledger
        best = ledger.favourite or ledger.tally
        return MinimizeResult(
            self.for_user(best.x),
            float(best.fun),
            *(ledger.nfev, ledger.nit, int(ledger.tally.num_nonfinite)),
            *(reason, ledger.is_noisy, ledger.history),
            violation=float(best.violation),
            is_feasible=bool(best.violation <= ledger.tol),
            _table=ledger.table,
        )

    def for_user(self, x: PyTree, typed: bool = True) -> PyTree:
        """A copy, which a callback may change, in the form in which the objective takes it."""
        x = self.form.present(jax.tree.map(np.array, x), typed)
        return self.form.label(x) if self.parts.takes_labels() else x


def _asks_to_stop(callback: Callback, result: MinimizeResult) -> bool:
    answer = callback(result)  # Only True stops: `lambda r: file.write(...)` must not.
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_boolean and bool(answer)


def attach_result(result: MinimizeResult, error: BaseException) -> None:
    """Keeps the result so far within reach of whoever catches `error`."""
    vars(error)["minimize_result"] = result
    if result.fun < math.inf:
        error.add_note(
            f"The run had reached {result.fun:g} in {result.nfev} evaluations. The best point is "
            "in this exception's `minimize_result.x`."
        )
