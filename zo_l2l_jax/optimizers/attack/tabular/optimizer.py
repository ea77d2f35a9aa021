"""The trimmer: a short walk, which suits smooth models, and then a search among corners."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.optimizers.attack.boundary_walk import optimizer as walking
from zo_l2l_jax.optimizers.attack.boundary_walk.walk import choose
from zo_l2l_jax.optimizers.attack.tabular import jumps, trim

_WALK_PER_VALUE, _WALK_SHARES = 5, (0.15, 0.85)
_AXIS_SHARE = 0.7  # Of the jumps, while any axis is untried.


class State(NamedTuple):
    walker: walking.State  # It also keeps the best query.
    trim: trim.Trim
    is_trimming: jax.Array
    failed: jax.Array  # How far each value alone has gone down and up in vain.

    @property
    def x(self) -> jax.Array:
        return self.walker.x


@dataclasses.dataclass(frozen=True)
class Trimmer:
    """The pure functions, under the options of one run. Changes are flat."""

    options: Options

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        nothing = jnp.zeros_like(clean).ravel()
        walker = self._walker(clean).init(key, clean)
        return State(
            walker, trim.start_at(nothing, key), jnp.array(False), jnp.stack([nothing] * 2)
        )

    def ask(self, state: State) -> tuple[jax.Array, State]:
        clean, walker = state.walker.clean, self._walker(state.walker.clean)
        _, asked = walker.ask(state.walker)
        trimmed, is_open = trim.propose(state.trim, lambda change: self._snap(change, state))
        is_hopeful = trim.outlook(state.trim, walker.threat.norm) < asked.distortion
        is_trimming = state.is_trimming & is_open & is_hopeful
        change = jnp.where(
            is_trimming, trimmed, self._jump(state, jax.random.fold_in(asked.key, 1))
        )
        own = walker.valid(clean + change.reshape(clean.shape))
        asked = asked._replace(query=jnp.where(self._is_walking(state), asked.query, own))
        return asked.query[None], state._replace(walker=asked, is_trimming=is_trimming)

    def tell(self, state: State, fooled: jax.Array) -> State:
        before, is_walking = state.walker, self._is_walking(state)
        after = self._walker(before.clean).tell(before, fooled)
        tried = (before.query - before.clean).ravel()
        fresh = jnp.where(is_walking, (after.x - after.clean).ravel(), tried)
        begun = trim.start_at(fresh, jax.random.fold_in(after.key, 2))
        onward = trim.advance(state.trim, tried, fooled[0])
        is_lone_miss = ~fooled[0] & (jnp.count_nonzero(tried) == 1)
        return State(
            after,
            choose(state.is_trimming & ~is_walking, onward, begun),
            is_walking | state.is_trimming | fooled[0],
            jnp.maximum(state.failed, is_lone_miss * jnp.stack([-tried, tried])),
        )

    def _walker(self, clean: jax.Array) -> walking.Walker:
        least, most = (share * self.options.budget for share in _WALK_SHARES)
        own = jnp.clip(_WALK_PER_VALUE * clean.size, least, most)
        return walking.Walker(dataclasses.replace(self.options, max_evals=own))

    def _is_walking(self, state: State) -> jax.Array:
        budget = self._walker(state.walker.clean).options.budget
        return (state.walker.steps < budget) | (state.walker.distortion == jnp.inf)

    def _snap(self, change: jax.Array, state: State) -> jax.Array:
        clean = state.walker.clean
        query = self._walker(clean).valid(clean + change.reshape(clean.shape))
        return (query - clean).ravel()

    def _jump(self, state: State, key: jax.Array) -> jax.Array:
        clean, radius = state.walker.clean, state.walker.distortion
        best, starts = (state.x - clean).ravel(), self.options.attacked.starts
        low, high = self.options.attacked.limits or (jnp.zeros_like(clean), jnp.ones_like(clean))
        start_key, axis_key, exchange_key, lot_key = jax.random.split(key, 4)
        hint = best if starts is None else (jax.random.choice(start_key, starts) - clean).ravel()

        room = jnp.stack([(clean - low).ravel(), (high - clean).ravel()])
        reach = jnp.minimum(0.95 * radius, room)
        lone, is_open = jumps.along_an_axis(axis_key, radius, reach, state.failed, hint)
        norm = self._walker(clean).threat.norm
        mixed = jumps.exchange(exchange_key, best, hint, room.sum(axis=0) > 0, norm)
        tried = jnp.where(lone < 0, state.failed[0], state.failed[1])
        # A whole number or a category may not fit into the radius.
        fits = jnp.any(jnp.abs(self._snap(lone, state)) > tried + 1e-6)
        is_due = is_open & fits & (jax.random.uniform(lot_key) < _AXIS_SHARE)
        return jnp.where(is_due, lone, mixed)


@memoized
def trimmer(
    *,
    max_evals: int | None = None,
    norm: str | None = None,
    epsilon: float | None = None,
    levels: int | None = None,
) -> Optimizer:
    """Like `walker`, for vectors of unrelated features. It leaves most of them as they are.

    Args:
      max_evals: the queries to plan for. `attack` passes on its own.
      norm: of the distortion. By default the one that `attack` is given, else "l2".
      epsilon: a distortion that is good enough. By default the least is sought.
      levels: the number of evenly spaced values that a query may take, such as 256, or None for
        any value in [0, 1]. `attack` takes it from the inputs.
    """
    options = Options.read(max_evals=max_evals, norm=norm, epsilon=epsilon, levels=levels)
    return walking.as_optimizer(Trimmer, options)
