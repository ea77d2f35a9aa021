"""Preparing float64 values for an optimizer that works in float32, as far as its rule allows."""

from typing import Any

import numpy as np

from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.outcome import Outcome

_FLOAT32_RANGE = 1e30  # With room to spare.


class Narrower:
    """Serves one optimizer from its start, since that remembers the unit of its values."""

    def __init__(self, needs: Needs) -> None:
        self._wanted, self._unit = needs.values, 1.0
        self._worst = -np.inf

    def step(self, feedback: Any) -> Any:
        """For the answers to one batch, which are compared only with each other."""
        if self._wanted == "exact":
            return feedback
        if isinstance(feedback, Outcome):
            return feedback._replace(value=self.step(feedback.value))
        values = feedback
        with np.errstate(over="ignore"):
            if self._wanted in ("differences", "ratios") and np.isfinite(values).any():
                values = values - np.nanmin(values)
            gaps = values[np.isfinite(values) & (values > 0)]
            # The optimizer remembers curvatures, so the unit changes only when it must.
            is_out_of_range = gaps.size and not 1e-20 < gaps.min() / self._unit < 1e20
            if self._wanted == "ratios" and is_out_of_range:
                self._unit = gaps.min()
            return np.clip(values / self._unit, -_FLOAT32_RANGE, _FLOAT32_RANGE)

    def points(self, feedback: Any) -> Any:
        """For answers that come with their points, and must be comparable with all others."""
        if self._wanted == "exact":
            return feedback
        if isinstance(feedback, Outcome):
            return feedback._replace(value=self.points(feedback.value))
        values = np.clip(feedback, -_FLOAT32_RANGE, _FLOAT32_RANGE)
        self._worst = np.nanmax(values, initial=self._worst)
        if self._wanted == "ratios":
            return values
        return np.nan_to_num(values, nan=self._worst if self._worst > -np.inf else _FLOAT32_RANGE)
