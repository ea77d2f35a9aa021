"""The tabular attacker: a short walk, which suits smooth models, then a search among corners."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.attacker import Attacker, factory
from zo_l2l_jax.optimizers.attack.boundary_walk import optimizer as boundary_walk
from zo_l2l_jax.optimizers.attack.tabular import jumps, shrinking

# The walk gets so many queries for each value, but a share of the budget between these two.
_WALK_PER_VALUE, _WALK_SHARES = 5, (0.15, 0.85)
_AXIS_SHARE = 0.7  # Of the jumps, while any axis is untried.
_AXIS_REACH = 0.95  # The length of such a jump, relative to the least distortion so far.


class State(NamedTuple):
    boundary: boundary_walk.State  # It also keeps the best query.
    shrinking: shrinking.State
    is_shrinking: jax.Array
    failed: jax.Array  # How far each value alone has gone down and up in vain.

    @property
    def x(self) -> jax.Array:
        return self.boundary.x

    @property
    def distortion(self) -> jax.Array:
        return self.boundary.distortion


class Tabular(Attacker):
    """Seeks the least distortion by labels, and leaves most features as they are.

    It has no weights. Its changes are flat vectors.
    """

    needs = Needs(feedback="labels")
    usual_norm = "l2"

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        nothing, boundary = jnp.zeros_like(clean).ravel(), self._walk.init(key, clean)
        start = shrinking.start_at(nothing, key)
        return State(boundary, start, jnp.array(False), jnp.stack([nothing] * 2))

    def ask(self, state: State) -> tuple[jax.Array, State]:
        _, asked = self._walk.ask(state.boundary)
        clean = asked.clean
        shrunk, is_open = shrinking.propose(state.shrinking, lambda each: self._snap(each, clean))
        hope = shrinking.optimistic_distortion(state.shrinking, self.threat.norm)
        is_shrinking = state.is_shrinking & is_open & (hope < asked.distortion)
        jump = self._jump(state, jax.random.fold_in(asked.key, 1))
        own = self._walk.snap(clean + jnp.where(is_shrinking, shrunk, jump).reshape(clean.shape))
        asked = asked._replace(query=jnp.where(self._is_walking(state), asked.query, own))
        return asked.query[None], state._replace(boundary=asked, is_shrinking=is_shrinking)

    def tell(self, state: State, fooled: jax.Array) -> State:
        after, is_walking = self._walk.tell(state.boundary, fooled), self._is_walking(state)
        tried = (after.query - after.clean).ravel()
        fresh = jnp.where(is_walking, (after.x - after.clean).ravel(), tried)
        begun = shrinking.start_at(fresh, jax.random.fold_in(after.key, 2))
        onward = shrinking.advance(state.shrinking, tried, fooled[0])
        is_lone_miss = ~fooled[0] & (jnp.count_nonzero(tried) == 1)
        return State(
            after,
            select(state.is_shrinking & ~is_walking, onward, begun),
            is_walking | state.is_shrinking | fooled[0],
            jnp.maximum(state.failed, is_lone_miss * jnp.stack([-tried, tried])),
        )

    def with_x(self, state: State, x: jax.Array) -> State:
        return state._replace(boundary=state.boundary._replace(x=x))

    @property
    def _walk(self) -> boundary_walk.BoundaryWalk:
        least, most = (share * self.options.budget for share in _WALK_SHARES)
        budget = jnp.clip(_WALK_PER_VALUE * self.domain.low.size, least, most)
        options = dataclasses.replace(self.options, max_evals=budget)
        return boundary_walk.BoundaryWalk(None, options, self.domain)

    def _is_walking(self, state: State) -> jax.Array:
        return (state.boundary.steps < self._walk.options.budget) | ~state.boundary.has_fooled

    def _snap(self, change: jax.Array, clean: jax.Array) -> jax.Array:
        return (self._walk.snap(clean + change.reshape(clean.shape)) - clean).ravel()

    def _jump(self, state: State, key: jax.Array) -> jax.Array:
        clean, starts = state.boundary.clean, self.options.attacked.starts
        best, (low, high) = (state.x - clean).ravel(), self.limits(clean)
        start_key, axis_key, exchange_key, lot_key = jax.random.split(key, 4)
        hint = best if starts is None else (jax.random.choice(start_key, starts) - clean).ravel()

        room = jnp.stack([(clean - low).ravel(), (high - clean).ravel()])
        reach = jnp.minimum(_AXIS_REACH * state.distortion, room)
        lone, is_open = jumps.along_an_axis(axis_key, state.distortion, reach, state.failed, hint)
        mixed = jumps.exchange(exchange_key, best, hint, room.sum(axis=0) > 0, self.threat.norm)
        tried = jnp.where(lone < 0, state.failed[0], state.failed[1])
        # A whole number or a category may not fit into the radius.
        fits = jnp.any(jnp.abs(self._snap(lone, clean)) > tried + shrinking.LEAST_MOVE)
        is_due = is_open & fits & (jax.random.uniform(lot_key) < _AXIS_SHARE)
        return jnp.where(is_due, lone, mixed)


tabular_attacker = factory(Tabular)
