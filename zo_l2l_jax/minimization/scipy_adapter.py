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
from zo_l2l_jax.minimization.driver import Callback, NoFiniteValue, attach_result, minimize
from zo_l2l_jax.minimization.result import MinimizeResult

_PASSED_ON = ("optimizer", "step_size", "seed", "target", "executor", "tol", "workers")
_POINTS_AN_ITERATION = 20
# SciPy's own methods report 99 when the callback stops them.
_STATUS = {"converged": 0, "max_evals": 0, "target": 0, "diverged": 2, "error": 3, "callback": 99}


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
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`.

    Unlike in SciPy's own methods, a run that spends its budget is a success. As in them, Ctrl-C
    passes through, and a run without a finite value is no success.

    Args:
      fun: is called as `fun(x, *args)`.
      x0: the start.
      args: more arguments of `fun`.
      bounds: a `Bounds`, or one `(min, max)` pair for each variable.
      constraints: are refused.
      callback: takes `x` or `intermediate_result`, and may raise `StopIteration`.
      maxfev: the most evaluations, by default 4,200.
      maxiter: the most iterations, of 20 points each unless `workers` or `optimizer` sets that.
      disp: show a progress bar.
      **options: `optimizer`, `step_size`, `seed`, `target`, `executor`, `workers` and `tol`, as in
        `minimize`.

    Example:
      >>> import scipy.optimize, zo_l2l_jax as zo
      >>> result = scipy.optimize.minimize(
      ...     lambda x, a: ((x - a) ** 2).sum(), [0, 0], args=(3,), method=zo.scipy_method,
      ...     bounds=[(None, 1), (0, None)], options={"maxfev": 1000})
      >>> result.x.round(2)
      array([1., 3.])
    """
    from scipy import optimize

    if constraints:
        raise InputError("scipy_method takes bounds, but no constraints. Use a penalty, or COBYQA.")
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
            functools.partial(_with_args, fun, args),  # Unlike a lambda, a pool can send it.
            np.clip(x0, lower, upper),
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
    status = _STATUS[str(result.stop_reason)]
    return _to_scipy(result, status=status, success=status == 0, message=message)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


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
    return optimize.OptimizeResult(x=result.x, fun=result.fun, **counts, **fields)
