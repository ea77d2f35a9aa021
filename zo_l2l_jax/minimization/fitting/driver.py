"""`least_squares`: the driver of `minimize`, with residuals and with what follows the search."""

import math
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.minimization.driver import Driver, minimize
from zo_l2l_jax.minimization.fitting.residuals import ResidualReader
from zo_l2l_jax.minimization.fitting.result import LeastSquaresResult
from zo_l2l_jax.minimization.fitting.uncertainty import Uncertainty, measure
from zo_l2l_jax.minimization.records.ledger import Tally
from zo_l2l_jax.minimization.result import StopReason

# Evaluations kept for the Jacobian, for each variable. Trying one step along it takes two.
_LEAST_RESERVE, _MOST_RESERVE = 4, 12
_SPARE_SHARE = 0.05  # Of the budget: so little is not missed even by a search that still gains.
_STALLED = 1e-6  # A relative gain this small moves no parameter by much of its standard error.
# Beyond these sizes, a Jacobian takes too much time and memory to be made unasked.
_MOST_VARIABLES, _MOST_ENTRIES = 500, 2e7
_MOST_NAMES = 10  # In a warning.


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    *,
    loss: str | None = None,
    f_scale: float | None = None,
    standard_errors: bool | None = None,
    absolute_sigma: bool = False,
    **options: Any,
) -> LeastSquaresResult:
    """Minimizes a sum of squared residuals without derivatives, and gives the fit's uncertainty.

    Args:
      residuals: maps parameters in the form of `x0` to an array, or to any pytree of arrays. Their
        shapes must not change. A failed evaluation may return NaN, alone or among them. An
        `Outcome` gives constraints beside them.
      x0: the start, as for `minimize`.
      loss: SciPy's "linear" (the default), or "soft_l1", "huber", "cauchy" or "arctan", which give
        outliers ever less weight.
      f_scale: the size from which such a loss treats a residual as an outlier. By default 1.
      standard_errors: whether to measure the Jacobian after the search, which takes two to twelve
        of the `max_evals` evaluations for each variable. By default it is measured unless a target
        or a callback has ended the search, or the search still needs those evaluations.
      absolute_sigma: the residuals are divided by the true errors of the measurements, as in
        SciPy's `curve_fit`. Otherwise their scatter scales the covariance.
      **options: those of `minimize`, such as `bounds`, `max_evals` and `executor`. An `optimizer`
        that cannot use residuals is told the sum of their squares.

    Returns:
      The best point evaluated, with its residuals, standard errors and covariance. A warning names
      any parameters that the data does not determine.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> t, y = np.arange(6), np.array([5.1, 2.9, 1.9, 1.1, 0.7, 0.4])
      >>> fit = zo.least_squares(lambda p: p["a"] * np.exp(-p["k"] * t) - y, {"a": 1, "k": 1})
      >>> print(f"k = {fit.x['k']:.3f} +- {fit.standard_errors['k']:.3f}")
      k = 0.510 +- 0.015
    """
    usual = minimize.__kwdefaults__ or {}
    if unknown := sorted(set(options) - set(usual)):
        known = ", ".join(sorted({*usual, *(least_squares.__kwdefaults__ or {})}))
        raise InputError(f"least_squares takes no {unknown[0]}. Its options are: {known}.")
    own = getattr(options.get("optimizer"), "options", Options())
    robust = (own | Options.read(loss=loss, f_scale=f_scale)).residual_loss()
    if absolute_sigma and robust.name != "linear":
        raise InputError("A robust loss doubts the measurements' errors. Drop absolute_sigma.")
    call = SimpleNamespace(fun=residuals, x0=x0, **usual | options)
    call.standard_errors, call.absolute_sigma = standard_errors, absolute_sigma
    result: LeastSquaresResult = _Fit(call, robust).solve()
    if names := result.undetermined:
        listed = ", ".join(names[:_MOST_NAMES]) + " and others" * (len(names) > _MOST_NAMES)
        warnings.warn(
            f"The data does not determine {listed}: other values fit as well. Fix or drop a "
            "parameter, add data, or try another start.",
            stacklevel=2,
        )
    if standard_errors and result.not_known:
        warnings.warn(f"The standard errors are not known. {result.not_known}", stacklevel=2)
    return result


class _Fit(Driver):
    def __init__(self, call: SimpleNamespace, loss: Loss) -> None:
        self._reader = ResidualReader(loss)
        super().__init__(call, self._reader)
        self.dimension = self.form.dimension
        self._uncertainty = Uncertainty("The run did not get as far as the Jacobian.")

    def allowance(self) -> int:
        """Keeps evaluations for the Jacobian, unless the search would miss them."""
        ledger, left = self.ledger, super().allowance()
        least, most = _LEAST_RESERVE * self.dimension, _MOST_RESERVE * self.dimension
        spare = int(_SPARE_SHARE * self.max_evals)
        reserve = 1 + min(max(spare, least), most)
        if left - reserve >= self.run.plan.num_points:
            return left - reserve
        if left >= reserve and ledger.tally.fun < math.inf and not self._objection(None):
            has_stalled = (
                ledger.nfev >= 2 * reserve
                and not ledger.is_noisy
                and ledger.history[-1] >= (1 - _STALLED) * ledger.history[-reserve]
            )
            if self.call.standard_errors or has_stalled or reserve <= spare + 1:
                return 0
        return max(left - ledger.is_noisy, 0)  # The favourite's residuals take one.

    def search(self) -> StopReason:
        reason, ledger = super().search(), self.ledger
        if ledger.favourite is not None and ledger.nfev < self.max_evals and self.has_time():
            x = ledger.favourite.x
            [output] = self.run.evaluate(self.form.row(x)[None])
            ledger.favour(Tally(x, output, self._reader.loss.total(output), violation=0.0))
        if ledger.favourite is not None and not np.isfinite(ledger.favourite.output).all():
            ledger.favourite = None  # The luckiest draw at least has its residuals.
        objection = self._objection(reason)
        self._uncertainty = Uncertainty(objection) if objection else self._measure()
        return reason

    def _objection(self, reason: StopReason | None) -> str | None:
        """Why no evaluations are to be spent on the Jacobian, or None."""
        if self.call.standard_errors is not None and not self.call.standard_errors:
            return "They were not asked for."
        if self.form.discrete:
            return "Integers and choices have no derivatives. Fix them, and fit the others again."
        if self._is_held_by_a_constraint():
            return "A constraint is active or violated there, which the usual formula ignores."
        if not self.has_time():
            return "The time was up. Raise max_time."
        if self.call.standard_errors:
            return None
        if reason in ("target", "callback"):
            return f"The {reason} ended the run. Pass standard_errors=True to have them even so."
        entries = self.dimension * self._reader.shape[0]
        if self.dimension > _MOST_VARIABLES or entries > _MOST_ENTRIES:
            return "The Jacobian is large. Pass standard_errors=True to have them even so."
        return None

    def _is_held_by_a_constraint(self) -> bool:
        ledger, is_equality = self.ledger, self.parts.constraints.is_equality
        return bool(np.any(is_equality | (np.asarray(ledger.tally.constraints) >= -ledger.tol)))

    def _measure(self) -> Uncertainty:
        best, size = self.ledger.favourite or self.ledger.tally, self.run.batch_size
        centre = self.form.row(best.x)

        def evaluate(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
            points = np.tile(centre, (len(indices), 1))
            points[np.arange(len(indices)), indices] = values
            batches = np.split(points, range(size, len(points), size))
            return np.concatenate([self.run.evaluate(batch) for batch in batches])

        return measure(
            best.x,
            np.asarray(best.output, np.float64),
            self.run.plan.space,
            evaluate,
            self.max_evals - self.ledger.nfev,
            loss=self._reader.loss,
            absolute_sigma=self.call.absolute_sigma,
            is_noisy=self.ledger.is_noisy,
        )

    def result(self, reason: StopReason | None) -> LeastSquaresResult:
        known, best = self._uncertainty, self.ledger.favourite or self.ledger.tally
        variances = (
            np.full(self.dimension, np.nan)
            if known.covariance is None
            else np.diag(known.covariance)
        )
        names = self.form.names
        has_residuals = np.isfinite(best.output).all()
        output = (jax.numpy if self.form.as_jax else np).array(best.output)
        return LeastSquaresResult(
            **vars(super().result(reason)),
            residuals=self._reader.unflatten(output) if has_residuals else None,
            standard_errors=self.for_user(self.form.tree(np.sqrt(variances)), typed=False),
            jacobian=known.jacobian,
            covariance=known.covariance,
            names=names,
            undetermined=tuple(names[i] for i in known.undetermined),
            at_bounds=tuple(names[i] for i in known.at_bounds),
            degrees_of_freedom=known.degrees_of_freedom,
            not_known=known.not_known,
            loss=self._reader.loss.name,
        )
