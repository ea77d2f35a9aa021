"""A pandas `Series` as the start: the objective and the result get its labels back."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError


def is_series(value: Any) -> bool:
    """A user who holds a Series has imported pandas already."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def aligned(value: Any, x0: Any, name: str) -> Any:
    """Puts any Series in `value` into the order of `x0`, as an array."""
    if type(value) in (tuple, list):
        return type(value)(aligned(item, x0, name) for item in value)
    if not is_series(value):
        return value
    if value.index.equals(x0.index):
        return value.to_numpy()
    if not value.index.is_unique or set(value.index) != set(x0.index):
        raise InputError(f"The Series in {name} has other labels than x0. Give it the same ones.")
    return value[x0.index].to_numpy()


@dataclasses.dataclass
class Labelled:
    """Calls `fun` with a Series, or a DataFrame for a batch.

    A function that indexes by position, as it would an array, gets arrays.
    """

    fun: Callable[..., Any]
    index: Any
    wants_arrays: bool = False

    def __call__(self, x: Any, *key: Any) -> Any:
        import pandas as pd

        if not self.wants_arrays:
            try:
                return self.fun(labelled(x.copy(), self.index), *key)
            except (KeyError, AttributeError, pd.errors.InvalidIndexError) as error:
                if isinstance(error, KeyError) and isinstance(next(iter(error.args), ""), str):
                    raise
                self.wants_arrays = True
        return self.fun(x, *key)


def labelled(x: Any, index: Any) -> Any:
    """`x` is an array or, if it has discrete variables, a list of them or of their columns."""
    import pandas as pd

    if isinstance(x, np.ndarray):
        return pd.Series(x, index) if x.ndim == 1 else pd.DataFrame(x, columns=index)
    if all(isinstance(item, np.ndarray) for item in x):
        return pd.DataFrame(dict(enumerate(x))).set_axis(index, axis=1)
    return pd.Series(x, index, dtype=object)
