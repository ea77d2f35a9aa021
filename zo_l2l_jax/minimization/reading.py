"""Reading what the user's functions return, as numbers."""

import contextlib
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.losses import Loss


class Answer(NamedTuple):
    """All that was returned at a point, or at each of a batch.

    Attributes:
      output: the value, or a vector of residuals.
      constraints: those of an `Outcome`, as a vector.
      equalities: likewise.
      functions: a vector from each nonlinear function in `constraints=`.
    """

    output: Any
    constraints: Any = np.empty(0)
    equalities: Any = np.empty(0)
    functions: tuple[Any, ...] = ()

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(np.concatenate([*self[:3], *self.functions], axis=None)).all())


class Reader:
    """Reads one number. A subclass reads outputs of another `shape`, whose value a `loss` gives."""

    shape: tuple[int, ...] = ()
    loss: Loss | None = None
    layout: Any = None  # How the numbers of an output were arranged, in terms that JSON has.

    def read(self, returned: Any, batch: tuple[int, ...] = ()) -> Any:
        """An array of shape `batch + shape`, in NumPy's float64 unless it is traced."""
        array = real_array(returned, "fun")
        if array.size != math.prod(batch):
            raise InputError(
                f"fun returned shape {array.shape} for {math.prod(batch)} point(s). Return one "
                "real number for each point, with batched=True only if fun takes a batch. For "
                "residuals, use least_squares."
            )
        return array.reshape(batch)

    def expect(self, shape: tuple[int, ...]) -> None:
        """Takes note of a finite output that may have been read elsewhere."""

    def values(self, outputs: Any) -> Any:
        return outputs if self.loss is None else self.loss.total(outputs)


def real_array(returned: Any, name: str) -> Any:
    """NumPy alone would read None as NaN and "1" as 1, and drop an imaginary part or a mask."""
    with contextlib.suppress(TypeError, ValueError):
        array = returned if isinstance(returned, jax.core.Tracer) else np.asarray(returned)
        if returned is not None and array.dtype.kind not in "cSU":
            if isinstance(array, jax.core.Tracer):
                return array
            return np.where(np.ma.getmask(returned), np.nan, array.astype(np.float64))
    raise InputError(f"{name} returned {returned!r:.60}, where one real number or more belongs.")


def is_array_like(node: Any) -> bool:
    """A list of numbers is one array, as in `x0`. None is a leaf, so that it can be refused."""
    is_sequence = type(node) in (list, tuple)
    return node is None or (is_sequence and all(isinstance(x, numbers.Number) for x in node))
