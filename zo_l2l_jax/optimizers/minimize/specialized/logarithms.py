"""Variables that span decades are searched, and learned, in logarithms.

`units` has a positive entry for each such variable, and 0 for the others. The functions take NumPy
and JAX arrays alike, of one point or of rows.
"""

from typing import Any

import numpy as np

from zo_l2l_jax.core.values import namespace


@np.errstate(divide="ignore", invalid="ignore")
def to_logs(x: Any, units: Any) -> Any:
    """A bound of 0 or less becomes minus infinity."""
    if units is None:
        return x
    xp = namespace(x)
    units = xp.broadcast_to(xp.asarray(units, x.dtype), x.shape)
    return xp.where(units > 0, xp.log(xp.maximum(x, 0) / units), x)


@np.errstate(over="ignore", invalid="ignore")
def from_logs(y: Any, units: Any) -> Any:
    """The inverse of `to_logs`."""
    if units is None:
        return y
    xp = namespace(y)
    units = xp.broadcast_to(xp.asarray(units, y.dtype), y.shape)
    return xp.where(units > 0, units * xp.exp(y), y)
