"""The norms that measure a perturbation. Each method takes one perturbation, of any shape."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.sharding import vary_like

TINY = 1e-20
_BISECTIONS = 18


class Norm(abc.ABC):
    """A norm, as a pytree without leaves.

    Attributes:
      name: what users call it.
      sparsity: for networks to read: 1 if the best perturbations change few values, else -1.
    """

    name: ClassVar[str]
    sparsity: ClassVar[Any] = -1.0

    @abc.abstractmethod
    def measure(self, change: jax.Array) -> jax.Array:
        """The size of `change`."""

    @abc.abstractmethod
    def steepest(self, gradient: jax.Array) -> jax.Array:
        """The change of size 1 that has the largest product with `gradient`."""

    @abc.abstractmethod
    def length(self, radius: jax.Array, size: int) -> jax.Array:
        """The Euclidean length of a typical attack of this radius on `size` values in [0, 1]."""

    def steepness(self, gradient: jax.Array) -> jax.Array:
        """Roughly the margin that a change of size 1 removes."""
        return jnp.sum(gradient * self.steepest(gradient)) + TINY**0.5

    def shrink(self, magnitude: jax.Array, amount: jax.Array) -> jax.Array:
        """The path along which projections lie: from `magnitude` at 0 to nothing at 1."""
        return magnitude - amount * magnitude

    def project(self, change: jax.Array, radius: Any, room: Any = jnp.inf) -> jax.Array:
        """The nearest change of size at most `radius` that moves no value further than its `room`.

        Bisection finds how far to shrink, and the implicit function theorem gives the derivative.
        """
        magnitude = jnp.abs(change)

        def shrunk(amount: jax.Array) -> jax.Array:
            return jnp.clip(self.shrink(magnitude, amount), 0.0, room)

        def excess(amount: jax.Array) -> jax.Array:
            return self.measure(shrunk(amount)) - radius

        def halve(amount: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
            fits = jax.lax.stop_gradient(excess(amount - width)) <= 0
            return jnp.where(fits, amount - width, amount), None

        widths = 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=magnitude.dtype)
        whole = vary_like(jnp.ones_like(widths[0]), (change, radius, room))
        amount, _ = jax.lax.scan(halve, whole, widths)
        gap, slope = jax.jvp(excess, (amount,), (jnp.ones_like(amount),))
        binding = (amount > widths[-1]) & (slope < -1e-6)
        slope = jax.lax.stop_gradient(jnp.where(binding, slope, -jnp.inf))
        amount -= (gap - jax.lax.stop_gradient(gap)) / slope
        return jnp.sign(change) * shrunk(amount)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1(Norm):
    """The sum of the magnitudes."""

    name = "l1"
    sparsity = 1.0

    def measure(self, change: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(change))

    def steepest(self, gradient: jax.Array) -> jax.Array:
        index = jnp.arange(gradient.size).reshape(gradient.shape)
        return jnp.where(index == jnp.abs(gradient).argmax(), jnp.sign(gradient), 0)

    def length(self, radius: jax.Array, size: int) -> jax.Array:
        # An attack moves about `radius` values from one side of the box to the other.
        return jnp.minimum(radius, jnp.sqrt(radius))

    def steepness(self, gradient: jax.Array) -> jax.Array:
        # The 4-norm. The maximum is too noisy to estimate, and ignores the box's cap on a value.
        squares = gradient**2
        total = jnp.sum(squares) + TINY
        return jnp.sqrt(total) * (jnp.sum((squares / total) ** 2) + TINY) ** 0.25

    def shrink(self, magnitude: jax.Array, amount: jax.Array) -> jax.Array:
        return magnitude - amount * jnp.max(magnitude)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L2(Norm):
    """The Euclidean length."""

    name = "l2"

    def measure(self, change: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(change**2) + TINY)  # TINY keeps the gradient finite at 0.

    def steepest(self, gradient: jax.Array) -> jax.Array:
        return gradient / self.measure(gradient)

    def length(self, radius: jax.Array, size: int) -> jax.Array:
        return radius

    def steepness(self, gradient: jax.Array) -> jax.Array:
        return self.measure(gradient)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LInfinity(Norm):
    """The largest magnitude."""

    name = "linf"

    def measure(self, change: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(change))

    def steepest(self, gradient: jax.Array) -> jax.Array:
        return jnp.sign(gradient)

    def length(self, radius: jax.Array, size: int) -> jax.Array:
        return radius * size**0.5

    def project(self, change: jax.Array, radius: Any, room: Any = jnp.inf) -> jax.Array:
        limit = jnp.minimum(radius, room)
        return jnp.clip(change, -limit, limit)


NORMS: dict[str, Norm] = {norm.name: norm for norm in (L1(), L2(), LInfinity())}


def norm_named(name: str) -> Norm:
    """Looks up a name that the user gave."""
    if not isinstance(name, str) or name not in NORMS:
        raise InputError(f"norm is {name!r}. Use one of {', '.join(map(repr, NORMS))}.")
    return NORMS[name]
