"""`minimize`: checks the arguments, picks a kind of run, and decides when it stops."""

import concurrent.futures
import math
import numbers
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.optimizer import Optimizer, PyTree, check_pairing
from zo_l2l_jax.core.options import DEFAULT_MAX_EVALS, Options
from zo_l2l_jax.minimization import series
from zo_l2l_jax.minimization.choice import default_optimizer, default_workers
from zo_l2l_jax.minimization.compiled_run import CompiledRun
from zo_l2l_jax.minimization.host_run import HostRun
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.ledger import Ledger
from zo_l2l_jax.minimization.objective import Objective, Reader
from zo_l2l_jax.minimization.result import MinimizeResult, StopReason
from zo_l2l_jax.minimization.space import make_space
from zo_l2l_jax.minimization.variables import holds_jax_arrays, starts_of

# The evaluations that may pass before the first finite value.
_PATIENCE = 500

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
    executor: concurrent.futures.Executor | None = None,
    compiled: bool | None = None,
    tol: float | None = None,
    workers: int | None = None,
) -> MinimizeResult:
    """Minimizes a function from its values alone.

    Args:
      fun: maps a point in the form of `x0` to a number. It may return NaN or an infinity where
        it is undefined.
      x0: the start: a number, a list of numbers, an array, a pytree of these, or a Series.
        Any leaf may be a `Real`, which has bounds and a scale of its own.
      max_evals: the most points to evaluate. The run ends sooner if it converges.
      optimizer: any `Optimizer`. By default `pretrained("quadratic")` for up to a few dozen
        variables, and `pretrained("general")` for more.
      bounds: `(lower, upper)`, each None, a number, or in the form of `x0`; or, as in SciPy, a
        `Bounds` or one `(min, max)` pair for each variable. No query crosses them.
      step_size: the rough distance per variable to the optimum: a number, or in the form of `x0`.
        By default a quarter of the way between a variable's bounds, or else 1. Other optimizers
        than the default work on `x / step_size`, and on `x` itself if it is None.
      seed: the same seed gives the same run.
      target: stop at a value this low.
      callback: receives the result so far after each batch. Returning True stops the run.
      progress: show a progress bar.
      batched: `fun` takes a leading axis of points, and returns one value for each.
      pass_key: call `fun(x, key)` with a new PRNG key each time, for a noisy JAX function.
      executor: evaluates the points of a batch side by side.
      compiled: compile `fun` and the run together, or call `fun` with NumPy arrays from Python.
        By default the run is compiled if `x0` holds JAX arrays and there is no executor.
      tol: how closely to locate a minimum, in step sizes. By default 1e-8, or as closely as the
        precision of `x0` allows. Only the quadratic optimizer tests for convergence.
      workers: how many points the quadratic optimizer asks for at once. By default the executor's
        number of workers, up to 20 with `batched`, and otherwise one.

    Returns:
      The best point evaluated, also after Ctrl-C. Any other exception passes through, with the
      result so far as its attribute `minimize_result`.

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
        _check_arguments(call)
        self.call, self.labelled = call, None
        self.max_evals = whole_number("max_evals", call.max_evals)
        if call.compiled is None:
            call.compiled = holds_jax_arrays(call.x0) and call.executor is None
        if series.is_series(x0 := call.x0):
            call.bounds = series.aligned(call.bounds, x0, "bounds")
            call.step_size = series.aligned(call.step_size, x0, "step_size")
            call.fun = self.labelled = series.Labelled(call.fun, x0.index, call.compiled)
            call.x0 = x0.tolist() if x0.dtype == object else x0.to_numpy()
        self.dimension = sum(leaf.size for leaf in jax.tree.leaves(starts_of(call.x0)))
        if call.optimizer is None:
            call.optimizer = default_optimizer(self.dimension, self.max_evals, bool(reader.shape))

        workers = default_workers(self.dimension, call.executor, call.batched)
        given = call.optimizer.options | Options.read(
            **{name: getattr(call, name) for name in ("bounds", "step_size", "tol", "max_evals")},
            workers=workers if call.workers is None else call.workers,
        )
        space, options = make_space(call.x0, given, call.optimizer.needs, call.compiled)
        if reader.shape and call.optimizer.needs.takes_residuals:
            # The run applies the loss itself, and corrects the number once it is known.
            options |= Options(num_residuals=1, loss="linear")
        key = jax.random.key(whole_number("seed", call.seed, 0))
        job = Minimization(call.optimizer, options, key, space.origin)
        own_key = jax.random.fold_in(key, 2**31) if call.pass_key else None
        objective = Objective(call.fun, reader, call.batched, own_key)
        target = -math.inf if call.target is None else float(call.target)
        self.ledger, self.num_points = Ledger(space, reader.loss, target), job.optimizer.num_points
        self.run = (
            CompiledRun(job, objective, self.ledger, stepwise=call.callback is not None)
            if call.compiled
            else HostRun(job, objective, self.ledger, call.executor)
        )

    def solve(self) -> Any:
        try:
            reason = self.search()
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
        return self.max_evals - self.ledger.nfev

    def search(self) -> StopReason:
        ledger, callback, progress = self.ledger, self.call.callback, self.call.progress
        with tqdm(total=self.max_evals, unit="eval", disable=not progress) as bar:
            for _ in self.run.advance(self.allowance):
                lowest = float(ledger.tally.fun)
                is_hopeless = ledger.has_converged or ledger.nfev >= min(self.max_evals, _PATIENCE)
                if lowest == math.inf and is_hopeless:
                    raise NoFiniteValue(
                        f"The function gave NaN or infinity at all {ledger.nfev} points tried, x0 "
                        "among them. Check it and its data, or start where it is finite."
                    )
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
                    return "converged"
        return "diverged" if self.allowance() else "max_evals"

    def result(self, reason: StopReason | None) -> MinimizeResult:
        ledger = self.ledger
        best = ledger.favourite or ledger.tally
        counts = ledger.nfev, ledger.nit, int(ledger.tally.num_nonfinite)
        return MinimizeResult(
            self.for_user(best.x), float(best.fun), *counts, reason, ledger.is_noisy, ledger.history
        )

    def for_user(self, x: PyTree) -> PyTree:
        """A copy, which a callback may change, in the form in which the objective takes it."""
        x = jax.tree.map(jnp.array if self.call.compiled else lambda leaf: np.array(leaf)[()], x)
        return self.labelled.label(x) if self.labelled else x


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


def _check_arguments(call: SimpleNamespace) -> None:
    target, callback, executor = call.target, call.callback, call.executor
    if not callable(call.fun):
        raise InputError(f"fun is {call.fun!r:.60}. Give the function first, then x0.")
    if call.optimizer is not None:
        examples = "zo.pretrained('general') or zo.zo_adam(0.01)"
        check_pairing(call.optimizer, "minimize", ("values",), examples)
        if call.optimizer.needs.variables == "raw" and call.step_size is not None:
            raise InputError("This optimizer has learned its own step sizes. Drop step_size.")
        if call.optimizer.options.bounds is not None and call.bounds is not None:
            raise InputError("This optimizer has bounds of its own. Give the bounds only once.")
    is_number = isinstance(target, numbers.Real | jax.Array)
    if target is not None and not (is_number and float(target) < math.inf):
        raise InputError(f"target is {target!r:.60}. Give a finite number, or None.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r:.60}. Give a function of the result so far.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r:.60}. Give a concurrent.futures executor.")
    if executor is not None and (call.compiled or call.batched):
        raise InputError("An executor evaluates single points. Drop compiled and batched.")
