"""`minimize` as a method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.minimization.constraints import with_args
from zo_l2l_jax.minimization.driver import Callback, NoFiniteValue, attach_result, minimize
from zo_l2l_jax.minimization.kinds import PartlyWhole
from zo_l2l_jax.minimization.result import MinimizeResult

_PASSED_ON = (
    "optimizer",
    "step_size",
    "seed",
    "target",
    "executor",
    "tol",
    "workers",
    "constraint_tol",
    "journal",
    "known",
    "asynchronous",
    "on_error",
    "timeout",
    "max_time",
)
_POINTS_AN_ITERATION = 20
# SciPy's own methods report 99 when the callback stops them.
_FAILURES = {"diverged": 2, "error": 3, "callback": 99}
_INFEASIBLE = 4


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    integrality: Any = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`.

    Unlike in SciPy's own methods, a run that spends its budget is a success. As in them, Ctrl-C
    passes through, and a run without a finite value or a feasible point is no success.

    Args:
      fun: is called as `fun(x, *args)`.
      x0: the start.
      args: more arguments of `fun`.
      bounds: a `Bounds`, or one `(min, max)` pair for each variable.
      constraints: a `LinearConstraint`, a `NonlinearConstraint` or a dict, or a list of these.
      callback: takes `x` or `intermediate_result`, and may raise `StopIteration`.
      maxfev: the most evaluations, by default 4,200.
      maxiter: the most iterations, of 20 points each unless `workers` or `optimizer` sets that.
      disp: show a progress bar.
      integrality: True for each variable that is a whole number, as in `differential_evolution`.
        These need finite bounds, and `fun` still gets an array of floats.
      **options: `optimizer`, `step_size`, `seed`, `target`, `executor`, `workers`, `tol`,
        `constraint_tol`, `journal`, `known`, `asynchronous`, `on_error`, `timeout` and `max_time`,
        as in `minimize`.

    Example:
      >>> import scipy.optimize, zo_l2l_jax as zo
      >>> result = scipy.optimize.minimize(
      ...     lambda x, a: ((x - a) ** 2).sum(), [0, 0], args=(3,), method=zo.scipy_method,
      ...     bounds=[(None, 1), (0, None)], options={"maxfev": 1000})
      >>> result.x.round(2)
      array([1., 3.])
    """
    from scipy import optimize

    passed_on = {name: options.pop(name) for name in _PASSED_ON if name in options}
    if unused := [name for name, value in options.items() if value is not None]:
        message = f"scipy_method does not use: {', '.join(unused)}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)

    x0 = np.asarray(x0, np.float64)
    if bounds is not None and not hasattr(bounds, "lb"):  # Here they are always pairs.
        bounds = tuple(np.array(list(bounds), object).T)
        if np.shape(bounds) not in ((2, x0.size), (2, 1)):
            raise InputError(f"Give bounds as a (min, max) pair for each of {x0.size} variables.")
    lower, upper = read_bounds(bounds, x0)
    if np.any((x0 < lower) | (x0 > upper)):
        message = "x0 lies outside the bounds, and is moved onto them."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    budgets = [] if maxfev is None else [maxfev]
    if maxiter is not None:
        if (optimizer := passed_on.get("optimizer")) is None:
            size = passed_on.get("workers") or _POINTS_AN_ITERATION
        else:
            size = optimizer.under(Options(workers=passed_on.get("workers"))).num_points
        passed_on["workers"] = size
        budgets.append(maxiter * size)
    if budgets:
        passed_on["max_evals"] = min(budgets)

    try:
        result = minimize(
            functools.partial(with_args, fun, args),
            _variables(np.clip(x0, lower, upper), lower, upper, integrality),
            constraints=constraints,
            bounds=(lower, upper),
            callback=None if callback is None else _adapt_callback(callback),
            progress=disp,
            **passed_on,
        )
        message = result.message
    except NoFiniteValue as error:  # An outer search, such as basinhopping, goes on elsewhere.
        result, message = vars(error)["minimize_result"], str(error)
    if result.stop_reason == "interrupted":
        interrupt = KeyboardInterrupt()
        attach_result(result, interrupt)
        raise interrupt
    status = _FAILURES.get(str(result.stop_reason), 0 if result.is_feasible else _INFEASIBLE)
    return _to_scipy(result, status=status, success=status == 0, message=message)


def _variables(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray, integrality: Any) -> Any:
    if not np.any(integrality):
        return x0
    if np.shape(integrality) not in ((), (1,), x0.shape):
        raise InputError(f"Give integrality as True or False for each of {x0.size} variables.")
    is_whole = np.broadcast_to(np.asarray(integrality, bool), x0.shape)
    lower, upper = np.where(is_whole, [np.ceil(lower), np.floor(upper)], [lower, upper])
    if np.any(is_whole & ~(np.isfinite([lower, upper]).all(axis=0) & (lower <= upper))):
        raise InputError("Give each integer variable finite bounds that hold a whole number.")
    start = np.where(is_whole, x0.round(), x0).clip(lower, upper)
    return PartlyWhole(lower, upper, start=start, integrality=is_whole)


def _adapt_callback(callback: Callable[..., Any]) -> Callback:
    """SciPy picks what a callback receives by its parameter's name."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def adapted(result: MinimizeResult) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=_to_scipy(result))
            else:
                callback(result.x)
        except StopIteration:
            return True
        return False

    return adapted


def _to_scipy(result: MinimizeResult, **fields: Any) -> Any:
    from scipy import optimize

    counts = {"nfev": result.nfev, "nit": result.nit, "num_nonfinite": result.num_nonfinite}
    return optimize.OptimizeResult(
        x=result.x, fun=result.fun, maxcv=result.violation, **counts, **fields
    )
