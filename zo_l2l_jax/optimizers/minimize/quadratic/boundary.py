"""Between the caller's pytrees and precision, and the search's flat, precise vectors."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.bounds import usual_steps
from zo_l2l_jax.core.migration import Saved, with_own_x
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.precision import in_widest_floats, reduce_exactly
from zo_l2l_jax.core.trees import flatten
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.scaling import first_steps
from zo_l2l_jax.optimizers.minimize.quadratic.state import Design, Limits, Search, start
from zo_l2l_jax.optimizers.minimize.quadratic.update import update


class QuadraticState(NamedTuple):
    """In JAX's 32-bit mode, `origin` and `search` are `Packed`."""

    x: PyTree  # The best point. Under noise, the last that the model moved to.
    origin: jax.Array
    search: Search
    key: jax.Array

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_exactly(self)

    def migrate_saved(self, saved: Saved) -> Saved:
        return with_own_x(self, saved)

    @property
    def fun(self) -> jax.Array:
        """The value that was told for `x`, in JAX's current precision."""
        return jnp.asarray(self.search.best_value, float)

    @property
    def has_converged(self) -> jax.Array:
        return self.search.has_converged


@struct.dataclass
class Settings:
    params: Params | None
    bounds: tuple[PyTree, PyTree] | None  # In the form of x.
    step_size: Any  # A number, or a flat vector.
    tol: Any
    jacobian: Any
    longest_step: PyTree | None
    num_points: int = struct.field(pytree_node=False)
    num_residuals: int | None = struct.field(pytree_node=False)
    design: Design = struct.field(pytree_node=False)


_returning_a_state = functools.partial(in_widest_floats, packs=("origin", "search"))


@_returning_a_state
def begin(settings: Settings, key: jax.Array, x0: PyTree) -> QuadraticState:
    bounds = _flat_bounds(settings)
    origin = jnp.clip(flatten(x0, float)[0], *bounds)
    search = start(origin.size, settings.num_points, origin.dtype, settings.num_residuals)
    if settings.design.finds_scales:
        units = first_steps(origin, *bounds)
        if settings.longest_step is not None:
            units = jnp.minimum(units, flatten(settings.longest_step, float)[0])
        search = search._replace(scales=search.scales._replace(units=units))
    state = QuadraticState(x0, origin, search, key)
    lower, upper, *_ = _limits(settings, state).in_units(search.scales.units)
    # A first probe that would cross a bound goes a little way in the other direction.
    points = jnp.asarray(search.points)
    points = jnp.where((points < lower) | (points > upper), -0.3 * points, points)
    return state._replace(search=search._replace(points=jnp.clip(points, lower, upper)))


@in_widest_floats
def queries(settings: Settings, state: QuadraticState) -> PyTree:
    return jax.vmap(lambda point: _to_caller(settings, state, point))(state.search.points)


@_returning_a_state
def advance(
    settings: Settings, state: QuadraticState, values: jax.Array, draws: jax.Array
) -> QuadraticState:
    jacobian = settings.jacobian
    search = update(
        settings.params,
        state.search,
        values.astype(float),
        draws.astype(float),
        _limits(settings, state),
        settings.design,
        None if jacobian is None else jnp.asarray(jacobian, float) * settings.step_size,
    )
    state = state._replace(search=search)
    return state._replace(x=_to_caller(settings, state, search.best))


def _flat_bounds(settings: Settings) -> list[Any]:
    if settings.bounds is None:
        return [-math.inf, math.inf]
    return [flatten(side, float)[0] for side in settings.bounds]


def _limits(settings: Settings, state: QuadraticState) -> Limits:
    """In step sizes."""
    sides = _flat_bounds(settings)
    lower, upper, zero = ((side - state.origin) / settings.step_size for side in (*sides, 0))
    usual = usual_steps(state.origin, *sides)[0] / settings.step_size
    finest = 2 * max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(state.x))
    return Limits(lower, upper, zero, usual, jnp.maximum(jnp.asarray(settings.tol, float), finest))


def _to_caller(settings: Settings, state: QuadraticState, point: jax.Array) -> PyTree:
    units = state.search.scales.units
    limits, (lower, upper) = _limits(settings, state).in_units(units), _flat_bounds(settings)
    flat = jnp.clip(state.origin + settings.step_size * (units * point), lower, upper)
    # Rounding must not keep a point off the bound that it lies on.
    flat = jnp.where(point <= limits.lower, lower, jnp.where(point >= limits.upper, upper, flat))
    return flatten(state.x)[1](flat)
