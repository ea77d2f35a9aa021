"""What a step is told, and what that is worth: its outputs, its merit and its violation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.outcome import violations
from zo_l2l_jax.optimizers.minimize.quadratic.state import Memory, Region, Search


class Answers(NamedTuple):
    """The values at a step's points, infinite where one failed, and any other outputs."""

    values: jax.Array
    residuals: Any = None
    constraints: Any = None


class Arrival(NamedTuple):
    """How a step's points came to be told. By default they are the search's own, and all told."""

    is_told: Any = True  # For each row. The others fill the step up.
    is_stale: Any = False  # For each row: it was asked for in an earlier descent.
    is_own: Any = True  # This descent asked for the first.
    base: Any = None  # The merit at the centre then.
    lag: Any = 1.0  # The radius then, over that of now.
    refits: Any = True  # The next points are wanted. Otherwise more are about to be told.
    waiting: Any = None  # Rows for the points that are still under way.
    is_waiting: Any = False
    is_step: Any = False  # For each of those rows: it was the model's best step.

    def resizing(self, factor: jax.Array) -> jax.Array:
        """What is left to do of a factor that was meant for the radius of that time."""
        left = jnp.clip(factor * self.lag, jnp.minimum(factor, 1), jnp.maximum(factor, 1))
        return jnp.where(self.is_own, left, 1)


def outputs(holder: Answers | Memory | Region) -> jax.Array:
    """What is modelled, along a last axis: the residuals, or else the value alone."""
    if holder.residuals is not None:
        return holder.residuals
    return _values(holder)[..., None]


def merit_of(search: Search, holder: Answers | Region) -> jax.Array:
    """What a descent lowers: the value, and any penalties."""
    values, merit = _values(holder), search.merit
    if merit is None:
        return values
    return values + violations(holder.constraints, merit.is_equality) @ merit.penalties


def violation_of(search: Search, holder: Answers | Region) -> jax.Array:
    """The largest violation of a constraint: 0 within the tolerance, and infinite after failure."""
    values, merit = _values(holder), search.merit
    worst = jnp.zeros_like(values)
    if merit is not None:
        worst = violations(holder.constraints, merit.is_equality).max(axis=-1)
        worst = jnp.where(worst > merit.tol, worst, 0)
    return jnp.where(values < jnp.inf, worst, jnp.inf)


def feasible_value(search: Search, holder: Answers | Region) -> jax.Array:
    """The value, or infinity if a constraint is not met."""
    if search.merit is None:
        return _values(holder)
    return jnp.where(violation_of(search, holder) > 0, jnp.inf, _values(holder))


def _values(holder: Answers | Memory | Region) -> jax.Array:
    return holder.value if isinstance(holder, Region) else holder.values
