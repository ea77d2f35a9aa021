"""Between the caller's pytrees and precision, and the search's flat, precise vectors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.migration import Saved, with_defaults, with_own_x
from zo_l2l_jax.core.optimizer import PyTree
from zo_l2l_jax.core.outcome import Outcome
from zo_l2l_jax.core.precision import in_widest_floats, reduce_exactly
from zo_l2l_jax.core.trees import flatten
from zo_l2l_jax.optimizers.minimize.quadratic import pending as pendings
from zo_l2l_jax.optimizers.minimize.quadratic import polling
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Answers, Arrival
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.settings import Settings
from zo_l2l_jax.optimizers.minimize.quadratic.state import DESCEND, EXPLORE, Search
from zo_l2l_jax.optimizers.minimize.quadratic.update import Step, update


class QuadraticState(NamedTuple):
    """In JAX's 32-bit mode, `origin`, `search` and `pending` are `Packed`."""

    x: PyTree  # The best point. Under noise, the last that the model moved to.
    origin: jax.Array
    search: Search
    key: jax.Array
    num_asks: Any = np.int32(0)  # Since the last tell.
    pending: Any = None  # What was asked for before it, and has not been told.

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_exactly(self)

    def migrate_saved(self, saved: Saved) -> Saved:
        return with_defaults(with_own_x(self, saved), num_asks=np.zeros_like(self.num_asks))

    @property
    def fun(self) -> jax.Array:
        """The value that was told for `x`, in JAX's current precision."""
        return jnp.asarray(self.search.best_value, float)

    @property
    def violation(self) -> jax.Array:
        """The most by which `x` misses a constraint, or 0 if it is feasible."""
        merit = self.search.merit
        return jnp.asarray(0 if merit is None else merit.best_violation, float)

    @property
    def has_converged(self) -> jax.Array:
        return self.search.has_converged


@functools.partial(in_widest_floats, packs=("origin", "search", "pending"))
def begin(settings: Settings, key: jax.Array, x0: PyTree) -> QuadraticState:
    origin, search = settings.first_search(x0)
    pending = pendings.nothing(origin.size, settings.num_points, origin.dtype)
    return QuadraticState(x0, origin, search, key, jnp.int32(0), pending)


@in_widest_floats
def queries(settings: Settings, state: QuadraticState) -> PyTree:
    points = _asked(settings, state, state.num_asks)
    return jax.vmap(lambda point: _to_caller(settings, state, point))(points)


@functools.partial(in_widest_floats, packs=("origin", "search"))
def advance(
    settings: Settings, state: QuadraticState, told: Outcome, draws: jax.Array
) -> QuadraticState:
    """Takes the answers to the last ask."""
    last = jnp.maximum(state.num_asks - 1, 0)
    search = pendings.as_probes(state.search, _asked(settings, state, last), last > 0)
    if settings.rounding_errors is not None:
        search = _as_evaluated(settings, search, _own_limits(settings, state))
    search = update(search, _step(settings, state, _read(told), draws, Arrival()))
    return _with_search(settings, state, search)


@functools.partial(in_widest_floats, packs=("origin", "search", "pending"))
def advance_at(
    settings: Settings,
    state: QuadraticState,
    told: Outcome,
    draws: jax.Array,
    points: PyTree,
    is_told: jax.Array,
    refits: jax.Array,
) -> QuadraticState:
    """Takes the answers at a step's worth of any points, of which only some may be told."""
    before, limits = state.search, _own_limits(settings, state)
    flat = jax.vmap(lambda point: flatten(point, float)[0])(points)
    flat = (flat - state.origin) / settings.step_size / before.scales.units
    # A point that is out of bounds or off the grid cannot become the answer.
    allowed = limits.nearest(flat)
    slack = limits.precision * (1 + jnp.abs(flat) + jnp.abs(limits.zero))
    is_told &= jnp.all(jnp.abs(allowed - flat) <= slack, axis=1)
    search, pending, arrival, order = pendings.receive(
        before, state.pending, state.num_asks, _phase(state), allowed, is_told, limits
    )
    answers = jax.tree.map(lambda leaf: leaf[order], _read(told, is_told))
    search = update(search, _step(settings, state, answers, draws, arrival._replace(refits=refits)))
    limits = settings.limits(state.origin, state.x).in_units(search.scales.units)
    search, pending = pendings.carry_over(before, search, pending, _phase(state), limits)
    return _with_search(settings, state._replace(pending=pending), search)


def _as_evaluated(settings: Settings, search: Search, limits: Limits) -> Search:
    """Moves the points to where they were evaluated. A model would take the difference for noise.

    Polls and checks for noise are known by their exact places, and so is a point on a bound.
    """
    errors = jnp.asarray(settings.rounding_errors, float) / settings.step_size / search.scales.units
    purpose, points = search.trial.purpose, search.points
    is_modelled = ((purpose == EXPLORE) | (purpose == DESCEND)) & ~polling.is_polling(search)
    is_free = is_modelled & (limits.lower < points) & (points < limits.upper)
    return search._replace(points=jnp.where(is_free, limits.nearest(points + errors), points))


def _step(
    settings: Settings, state: QuadraticState, answers: Answers, draws: jax.Array, arrival: Arrival
) -> Step:
    jacobian = settings.jacobian
    jacobian = None if jacobian is None else jnp.asarray(jacobian, float) * settings.step_size
    given = draws.astype(float), settings.limits(state.origin, state.x), settings.design
    return Step(settings.params, answers, *given, jacobian, arrival)


def _with_search(settings: Settings, state: QuadraticState, search: Search) -> QuadraticState:
    state = state._replace(search=search, num_asks=jnp.zeros_like(state.num_asks))
    return state._replace(x=_to_caller(settings, state, search.best))


def _read(told: Outcome, is_told: Any = True) -> Answers:
    """A point has failed if any of its outputs is not finite."""
    feedback, constraints, _ = jax.tree.map(lambda leaf: leaf.astype(float), told)
    values = feedback if feedback.ndim == 1 else jnp.sum(feedback**2, axis=1)
    is_finite = jnp.isfinite(values) & is_told
    if constraints is not None:
        is_finite &= jnp.isfinite(constraints).all(axis=1)
    rows = None if feedback.ndim == 1 else feedback, constraints
    rows = jax.tree.map(lambda leaf: jnp.where(is_finite[:, None], leaf, 0), rows)
    return Answers(jnp.where(is_finite, values, jnp.inf), *rows)


def _asked(settings: Settings, state: QuadraticState, number: jax.Array) -> jax.Array:
    """The points of the ask with this number, counted from the last tell."""
    rows = number * settings.num_points + np.arange(settings.num_points, dtype=np.int32)
    return pendings.asked(state.search, rows, _phase(state), _own_limits(settings, state))


def _phase(state: QuadraticState) -> jax.Array:
    """A number that changes with every tell."""
    return jax.random.key_data(state.key)[-1].astype(float) / 2**20


def _own_limits(settings: Settings, state: QuadraticState) -> Limits:
    return settings.limits(state.origin, state.x).in_units(state.search.scales.units)


def _to_caller(settings: Settings, state: QuadraticState, point: jax.Array) -> PyTree:
    limits, (lower, upper) = _own_limits(settings, state), settings.flat_bounds()
    flat = state.origin + settings.step_size * (state.search.scales.units * point)
    flat = jnp.clip(flat if limits.grid is None else limits.grid.snap(flat), lower, upper)
    # Rounding must not keep a point off the bound that it lies on.
    flat = jnp.where(point <= limits.lower, lower, jnp.where(point >= limits.upper, upper, flat))
    return flatten(state.x)[1](flat)
