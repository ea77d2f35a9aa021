"""`minimize`: checks the arguments, picks a kind of run, and decides when it stops."""

import concurrent.futures
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.optimizer import Optimizer, check_pairing
from zo_l2l_jax.core.options import DEFAULT_MAX_EVALS, Options
from zo_l2l_jax.minimization import series
from zo_l2l_jax.minimization.choice import default_optimizer, default_workers
from zo_l2l_jax.minimization.compiled_run import CompiledRun
from zo_l2l_jax.minimization.host_run import HostRun
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.result import MinimizeResult, StopReason
from zo_l2l_jax.minimization.space import make_space, reachable_tol
from zo_l2l_jax.minimization.variables import Logs, holds_jax_arrays, starts_of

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
    _check_arguments(fun, target, callback, executor)
    given = Options.read(tol=tol, workers=workers)
    max_evals, seed = whole_number("max_evals", max_evals, 1), whole_number("seed", seed, 0)
    if executor is not None and (compiled or batched):
        raise InputError(
            "An executor evaluates single points. Drop compiled=True and batched=True."
        )
    if compiled is None:
        compiled = holds_jax_arrays(x0) and executor is None
    target = -math.inf if target is None else float(target)
    labelled = None
    if series.is_series(x0):
        bounds = series.aligned(bounds, x0, "bounds")
        step_size = series.aligned(step_size, x0, "step_size")
        fun = labelled = series.Labelled(fun, x0.index, wants_arrays=compiled)
        x0 = x0.infer_objects().to_numpy()

    dimension = sum(leaf.size for leaf in jax.tree.leaves(starts_of(x0)))
    optimizer = default_optimizer(dimension, max_evals) if optimizer is None else optimizer
    check_pairing(
        optimizer, "minimize", ("values",), "zo.pretrained('general') or zo.zo_adam(0.01)"
    )
    needs, own = optimizer.needs, optimizer.options
    if needs.variables == "raw" and step_size is not None:
        raise InputError("This optimizer has learned its own step sizes. Drop step_size.")
    if bounds is not None and own.bounds is not None:
        raise InputError("This optimizer has bounds of its own. Give the bounds only once.")
    bounds = own.bounds if bounds is None else bounds
    step_size = own.step_size if step_size is None else step_size
    with jax.enable_x64(jax.enable_x64.value or (needs.values == "exact" and not compiled)):
        centred, logs = needs.variables == "centred", _logs(needs.variables, step_size)
        space = make_space(x0, bounds, step_size, compiled=compiled, centred=centred, logs=logs)
    key = jax.random.key(seed)
    objective = Objective(fun, batched, jax.random.fold_in(key, 2**31) if pass_key else None)
    # The space holds the step size, which is 1 in the optimizer's coordinates.
    has_steps = step_size is not None or centred
    options = Options(
        float(max_evals),
        step_size=1.0 if has_steps else None,
        bounds=space.optimizer_bounds(),
        tol=reachable_tol(optimizer, given.tol, space.resolution(has_steps)),
        workers=given.workers or default_workers(dimension, executor, batched),
    )
    job = Minimization(optimizer, options, key, space.origin)
    run: CompiledRun | HostRun
    if compiled:
        run = CompiledRun(job, objective, space, target, stepwise=callback is not None)
    else:
        run = HostRun(job, objective, space, target, executor)

    def for_user(result: MinimizeResult, reason: StopReason | None = None) -> MinimizeResult:
        x = jax.tree.map(lambda leaf: leaf.copy(), result.x)  # A callback may change it.
        return dataclasses.replace(
            result, x=labelled.label(x) if labelled else x, stop_reason=reason
        )

    watch = None if callback is None else lambda result: callback(for_user(result))
    try:
        reason = _run_until_stopped(run, max_evals, target, watch, progress)
    except KeyboardInterrupt:
        if run.result.fun == math.inf:
            raise
        reason = "interrupted"
    except Exception as error:
        attach_result(for_user(run.result, "error"), error)
        raise
    return for_user(run.result, reason)


def _logs(coordinates: str, step_size: Any) -> Logs:
    """A step size or a learning rate speaks of the variables as they are, as do learned scales."""
    if coordinates == "raw":
        return "never"
    return "guessed" if step_size is None and coordinates != "scaled" else "declared"


def _run_until_stopped(
    run: CompiledRun | HostRun,
    max_evals: int,
    target: float,
    callback: Callback | None,
    progress: bool,
) -> StopReason:
    with tqdm(total=max_evals, unit="eval", disable=not progress) as bar:
        for result in run.advance(max_evals):
            is_hopeless = run.has_converged or result.nfev >= min(max_evals, _PATIENCE)
            if result.fun == math.inf and is_hopeless:
                raise NoFiniteValue(
                    f"fun gave NaN or infinity at all {result.nfev} points tried, x0 among them. "
                    "Check fun, or start where it is finite."
                )
            if progress:
                bar.set_postfix(best=result.fun, refresh=False)
                bar.update(result.nfev - bar.n)
            asked_to_stop = callback is not None and _asks_to_stop(callback, result)
            if result.fun <= target:
                return "target"
            if asked_to_stop:
                return "callback"
            if run.has_converged:
                return "converged"
            if result.nfev == max_evals:
                return "max_evals"
    return "diverged"


def _asks_to_stop(callback: Callback, result: MinimizeResult) -> bool:
    answer = callback(result)  # Only True stops: `lambda r: file.write(...)` must not.
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_boolean and bool(answer)


def attach_result(result: MinimizeResult, error: BaseException) -> None:
    """Keeps the result so far within reach of whoever catches `error`."""
    vars(error)["minimize_result"] = result
    if result.fun < math.inf:
        error.add_note(
            f"minimize had reached {result.fun:g} in {result.nfev} evaluations. The best point is "
            "in this exception's `minimize_result.x`."
        )


def _check_arguments(fun: Any, target: Any, callback: Any, executor: Any) -> None:
    if not callable(fun):
        raise InputError(f"fun is {fun!r:.60}. Give the function first, then x0.")
    if target is not None and not (
        isinstance(target, numbers.Real | jax.Array) and float(target) < math.inf
    ):
        raise InputError(f"target is {target!r:.60}. Give a finite number, or None.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r:.60}. Give a function of the result so far.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r:.60}. Give a concurrent.futures executor.")
