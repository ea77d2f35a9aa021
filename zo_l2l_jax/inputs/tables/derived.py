"""Columns that the user's functions compute from the others."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zo_l2l_jax.core.errors import InputError

# A stored float may differ so much from the function's: six digits in a file leave the first share
# of its value, and a difference in float32 the second share of the column's largest.
_RELATIVE_SLACK, _ABSOLUTE_SLACK = 1e-5, 1e-6


class Derived:
    """One such column. It checks that the function gives the table's own cells.

    `hidden` are this column and those derived after it. The function does not get them, since it
    would read stale cells.
    """

    def __init__(
        self, name: Any, function: Callable[[Any], Any], frame: pd.DataFrame, hidden: list[Any]
    ) -> None:
        self.name, self._function, self._hidden = name, function, hidden
        self._dtype = getattr(frame[name].dtype, "subtype", frame[name].dtype)  # If it is sparse.
        self._own = self._compute(frame)
        alone = np.concatenate([self._compute(frame.iloc[[row]]) for row in (0, -1)])
        if not self._are_close(alone, self._own[[0, -1]]).all():
            raise InputError(
                f"The function that derives {name!r} gives a row another value when it is alone. "
                "Compute each row from its own cells, with any means or the like as constants."
            )
        stored = _plain(frame[name])
        if len(broken := np.flatnonzero(~self._are_close(stored, self._own))):
            row = broken[0]
            raise InputError(
                f"The derived column {name!r} differs from its function in {len(broken)} row(s): "
                f"row {frame.index[row]} has {stored[row]!r:.40}, not {self._own[row]!r:.40}. Make "
                "the function match, rounding included, or mend or drop such rows."
            )

    def update(self, cells: Any, frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """Writes into `cells` the values for `frame`, which has changed copies of these `rows`.

        Returns:
          Where the function has no value for a changed row, so that the row cannot exist.
        """
        values = self._compute(frame)
        is_new = values != self._own[rows]
        is_undefined = pd.isna(values) | (values == np.inf) | (values == -np.inf)
        if (is_due := is_new & ~is_undefined).any():
            cells[is_due] = self._held(values[is_due])
        return is_new & is_undefined

    def _compute(self, frame: pd.DataFrame) -> np.ndarray:
        about = f"The function that derives {self.name!r}"
        try:
            with np.errstate(all="ignore"):
                values = self._function(frame.drop(columns=self._hidden))
        except Exception as error:
            raise InputError(
                f"{about} failed ({type(error).__name__}: {' '.join(str(error).split()):.200}). It "
                "gets a DataFrame without this column and those derived after it, whose index may "
                "repeat. For a row that cannot exist, it is to return NaN."
            ) from error
        if isinstance(values, pd.DataFrame) and self.name in values:
            values = values[self.name]
        shape = (len(values),) if isinstance(values, list) else getattr(values, "shape", ())
        if shape != (len(frame),):
            raise InputError(
                f"{about} returned a {type(values).__name__} of shape {shape} for {len(frame)} "
                "row(s). Return one value a row, or a DataFrame that has the column."
            )
        if isinstance(values, pd.Series) and not any(
            map(values.index.equals, (frame.index, pd.RangeIndex(len(frame))))
        ):
            raise InputError(f"{about} changed the index. Return the rows in their order.")
        return _plain(pd.Series(values))

    def _held(self, values: np.ndarray) -> Any:
        """The values in the column's dtype, which may round floats but must change nothing else."""
        dtype = self._dtype
        if not isinstance(dtype, pd.CategoricalDtype) or set(values) <= set(dtype.categories):
            try:
                held = pd.Series(values, dtype=object).astype(dtype)
                if types.is_float_dtype(dtype) or np.all(_plain(held) == values):
                    return held.array
            except (TypeError, ValueError, OverflowError):
                pass
        raise InputError(
            f"The function that derives {self.name!r} returned {values.tolist()!r:.60}, which its "
            f"dtype {dtype} cannot hold. Round in the function, or give the column another dtype."
        )

    def _are_close(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        if not types.is_float_dtype(self._dtype):
            return values == others
        values, others, own = (self._floats(each) for each in (values, others, self._own))
        precision = float(np.finfo(getattr(self._dtype, "numpy_dtype", self._dtype)).eps)
        slack = _ABSOLUTE_SLACK * np.max(abs(own), where=np.isfinite(own), initial=0)
        return np.isclose(values, others, max(_RELATIVE_SLACK, precision), slack, equal_nan=True)

    def _floats(self, values: np.ndarray) -> np.ndarray:
        return self._held(values).to_numpy(float, na_value=np.nan)


def _plain(cells: pd.Series) -> np.ndarray:
    """Python's own values, with None for every missing one, so that `==` compares them."""
    values = cells.to_numpy(object, copy=True)
    values[cells.isna().to_numpy()] = None
    return values
