"""What `least_squares` returns, and its printed summary."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.minimization.result import MinimizeResult

_MOST_LINES = 100  # Of parameters in a summary.
_MOST_CORRELATIONS = 10
_NOTABLE_CORRELATION = 0.5


@dataclasses.dataclass(frozen=True)
class LeastSquaresResult(MinimizeResult):
    """A `MinimizeResult` whose `fun` is the sum of squares, or of the robust loss. Print it.

    The matrices order parameters and residuals as `jax.tree.leaves` and `ravel` do.

    Attributes:
      residuals: those at `x`, in the form in which the function returned them.
      standard_errors: in the form of `x`. Infinite for a parameter that the data leaves open, 0 for
        a fixed one, and NaN for one at a bound, or if they are `not_known`.
      jacobian: the derivative of each residual (rows) by each parameter, or None. A column is NaN
        if it could not be measured.
      covariance: that of the parameters, or None.
      names: the name of each parameter.
      undetermined: the names of the parameters that the data does not determine.
      at_bounds: the names of those that have ended at a bound.
      degrees_of_freedom: the number of residuals less that of the directions that they determine.
      not_known: why there are no standard errors, or None if there are.
      loss: the name of the loss.
    """

    residuals: PyTree = dataclasses.field(default=None, repr=False)
    standard_errors: PyTree = None
    jacobian: np.ndarray | None = dataclasses.field(default=None, repr=False)
    covariance: np.ndarray | None = dataclasses.field(default=None, repr=False)
    names: Sequence[str] = dataclasses.field(default=(), repr=False)
    undetermined: tuple[str, ...] = ()
    at_bounds: tuple[str, ...] = ()
    degrees_of_freedom: int | None = None
    not_known: str | None = None
    loss: str = "linear"

    @property
    def correlation(self) -> np.ndarray | None:
        """`covariance`, scaled to a diagonal of 1."""
        if self.covariance is None:
            return None
        errors = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore"):
            return self.covariance / np.outer(errors, errors)

    def summary(self) -> str:
        """The fit's statistics, each parameter with its standard error, and their correlations."""
        return "\n".join([*self._statistics(), "", *self._parameters(), *self._correlations()])

    __str__ = summary

    def _statistics(self) -> Iterator[str]:
        yield self.message
        rows = {
            "Evaluations": f"{self.nfev}"
            + f" ({self.num_nonfinite} failed)" * bool(self.num_nonfinite),
            "Residuals": f"{len(_flat(self.residuals))}",
            "Sum of squares" if self.loss == "linear" else f"Loss ({self.loss})": f"{self.fun:.8g}",
        }
        if self.degrees_of_freedom is not None:
            rows["Degrees of freedom"] = f"{self.degrees_of_freedom}"
        if self.degrees_of_freedom and self.loss == "linear":
            rows["Reduced chi-square"] = f"{self.fun / self.degrees_of_freedom:.8g}"
        yield from (f"{name:20}{value}" for name, value in rows.items())
        if self.not_known:
            yield f"The standard errors are not known. {self.not_known}"

    def _parameters(self) -> Iterator[str]:
        shown = self.names[:_MOST_LINES]
        width = max(map(len, ["Parameter", *shown]))
        yield f"{'Parameter':{width}}  {'Value':>15}  Standard error"
        for name, x, error in zip(shown, self._cells(), _flat(self.standard_errors), strict=False):
            text = f"{x:.8g}" if isinstance(x, float) else str(x)
            yield f"{name:{width}}  {text:>15}  {self._describe(name, x, error)}"
        if len(self.names) > len(shown):
            yield f"... and {len(self.names) - len(shown)} more"

    def _cells(self) -> np.ndarray:
        form = self._table and self._table.form
        return form.cells(self.x) if form and form.discrete else _flat(self.x)

    def _describe(self, name: str, x: float, error: float) -> str:
        if name in self.undetermined:
            return "not determined by the data"
        if name in self.at_bounds:
            return "at a bound"
        if np.isnan(error):
            return "not known"
        return f"{error:.4g}" + (f" ({error / abs(x):.2%})" if 0 < error < 10 * abs(x) else "")

    def _correlations(self) -> Iterator[str]:
        if (correlation := self.correlation) is None:
            return
        pairs = np.argwhere(np.triu(abs(correlation) >= _NOTABLE_CORRELATION, 1))
        strongest = pairs[np.argsort(-abs(correlation[*pairs.T]))][:_MOST_CORRELATIONS]
        if len(strongest):
            yield "\nStrongest correlations"
        for i, j in strongest:
            yield f"{correlation[i, j]:+.4f}  {self.names[i]}, {self.names[j]}"


def _flat(tree: PyTree) -> np.ndarray:
    return flatten(tree, np.float64, np)[0]
