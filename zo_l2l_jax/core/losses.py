"""Robust losses, as a transform of the residuals that any least-squares optimizer can be told."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.values import namespace

# SciPy's rho(z), for z = (residual / f_scale) ** 2, in forms that keep their digits near 0.
_RHO: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda xp, z: z,
    "soft_l1": lambda xp, z: 2 * z / (xp.sqrt(1 + z) + 1),
    "huber": lambda xp, z: xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
    "cauchy": lambda xp, z: xp.log1p(z),
    "arctan": lambda xp, z: xp.arctan(z),
}


@struct.dataclass
class Loss:
    """The sum of `f_scale**2 * rho((r / f_scale)**2)` over residuals `r`, in NumPy or JAX."""

    name: str = struct.field(default="linear", pytree_node=False)
    f_scale: Any = 1.0

    def transform(self, residuals: Any) -> Any:
        """Residuals whose squares sum to the loss. Those that are not finite stay so."""
        if self.name == "linear":
            return residuals
        xp = namespace(residuals)
        with np.errstate(all="ignore"):
            root = xp.sqrt(_RHO[self.name](xp, (residuals / self.f_scale) ** 2))
            return xp.where(
                xp.isfinite(residuals), xp.sign(residuals) * self.f_scale * root, np.nan
            )

    def total(self, residuals: Any) -> Any:
        """The loss of each row."""
        with np.errstate(over="ignore"):
            return (self.transform(residuals) ** 2).sum(-1)

    def influence(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Huber's psi, the slope of half the loss along each residual, and its derivative."""
        if self.name == "linear":
            return residuals, np.ones_like(residuals)
        psi = jax.grad(lambda r: _RHO[self.name](jnp, r**2) / 2)
        with jax.enable_x64():
            slopes = jax.jit(jax.vmap(jax.value_and_grad(psi)))(residuals / self.f_scale)
        return self.f_scale * np.asarray(slopes[0]), np.asarray(slopes[1])


def read_loss(name: str, value: Any) -> str:
    """Checks the option `name`."""
    if not isinstance(value, str) or value not in _RHO:
        raise InputError(f"{name} is {value!r:.60}. Give one of {', '.join(map(repr, _RHO))}.")
    return value
