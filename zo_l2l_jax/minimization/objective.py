"""The user's function: how it is called, and how what it returns is read."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.trees import PyTree


class Reader:
    """Reads one number. A subclass reads outputs of another `shape`, whose value a `loss` gives."""

    shape: tuple[int, ...] = ()
    loss: Loss | None = None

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


def values_of(outputs: Any, loss: Loss | None) -> Any:
    return outputs if loss is None else loss.total(outputs)


def real_array(returned: Any, name: str) -> Any:
    """NumPy alone would read None as NaN and "1" as 1, and drop an imaginary part or a mask."""
    with contextlib.suppress(TypeError, ValueError):
        array = returned if isinstance(returned, jax.core.Tracer) else np.asarray(returned)
        if returned is not None and array.dtype.kind not in "cSU":
            if isinstance(array, jax.core.Tracer):
                return array
            return np.where(np.ma.getmask(returned), np.nan, array.astype(np.float64))
    raise InputError(f"{name} returned {returned!r:.60}, where one real number or more belongs.")


@dataclasses.dataclass(frozen=True)
class Objective:
    """`key` is None unless `fun` takes a PRNG key after the point."""

    fun: Callable[..., Any]
    reader: Reader
    batched: bool
    key: jax.Array | None

    def arguments(self, x: PyTree, index: Any) -> tuple[Any, ...]:
        """The arguments of the call that begins with evaluation number `index`."""
        return (x,) if self.key is None else (x, jax.random.fold_in(self.key, index))
