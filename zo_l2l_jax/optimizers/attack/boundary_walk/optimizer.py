"""The walker: finds any query that fools the model, and walks from there towards the image."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.optimizer import Needs, Optimizer, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.boundary_walk import probes, walk
from zo_l2l_jax.optimizers.attack.boundary_walk.network import (
    Params,
    Style,
    choose_style,
    with_sketches,
)
from zo_l2l_jax.optimizers.attack.boundary_walk.rays import rms

_FAINTEST, _GROWTH, _GROWING_STEPS = 0.01, 1.25, 22
_LEAST_PICTURE = 16  # A shorter side is unlike anything that the network was trained on.
_MOST_ANSWERS = 3  # For each value. With more in the budget, unbiased probes end nearer.


class State(NamedTuple):
    x: jax.Array  # The least distorted query that fooled the model, or the clean image.
    distortion: jax.Array  # Infinite until there is one.
    clean: jax.Array
    key: jax.Array
    steps: jax.Array
    walk: walk.Walk
    probe: jax.Array
    query: jax.Array
    style: Style | None


@dataclasses.dataclass(frozen=True, eq=False)
class Walker:
    """The pure functions, under the options of one run."""

    options: Options
    params: Params | None = None

    @property
    def threat(self) -> Threat:
        return self.options.threat("l2")

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        nothing, never = jnp.zeros_like(clean), jnp.float32(jnp.inf)
        start = walk.start_at(nothing, self.threat)
        is_picture = probes.has_neighbours(clean.shape)
        style = choose_style(self._params_for(clean), clean) if is_picture else None
        return State(clean, never, clean, key, jnp.int32(0), start, nothing, clean, style)

    def ask(self, state: State) -> tuple[jax.Array, State]:
        key, probe_key, scout_key = jax.random.split(state.key, 3)
        probe = probes.draw(probe_key, self._style(state), self._weights(state))
        change = walk.propose(state.walk, probe, self._left(state), state.clean, self.threat)
        scout = self._scout(state, probe, scout_key)
        query = self.valid(jnp.where(self._is_walking(state), state.clean + change, scout))
        return query[None], state._replace(key=key, probe=probe, query=query)

    def tell(self, state: State, fooled: jax.Array) -> State:
        after = self.record(state, fooled[0])
        best, left = after.x - state.clean, self._left(state)
        onward = walk.advance(state.walk, state.probe, fooled[0], left, best, self.threat)
        start = walk.start_at(best, self.threat)
        return after._replace(walk=walk.choose(self._is_walking(state), onward, start))

    def record(self, state: State, fooled: jax.Array) -> State:
        """Counts the last query, and keeps it if it is the best."""
        distortion = self.threat.norm.measure((state.query - state.clean).ravel())
        is_best = fooled & (distortion < state.distortion)
        return state._replace(
            x=jnp.where(is_best, state.query, state.x),
            distortion=jnp.where(is_best, distortion, state.distortion),
            steps=state.steps + 1,
        )

    def valid(self, image: jax.Array) -> jax.Array:
        """The query that the model will get for `image`."""
        snap = self.options.attacked.snap
        return self.threat.snap(image) if snap is None else snap(image[None])[0]

    def _params_for(self, image: jax.Array) -> Params | None:
        if self.params is None or min(image.shape[:2]) < _LEAST_PICTURE:
            return None
        # The budget may be traced. Weights of zero give the hand-set probes.
        budget = self.options.max_evals
        is_tight = budget is None or budget <= _MOST_ANSWERS * image.size
        return jax.tree.map(lambda weights: weights * is_tight, self.params)

    def _style(self, state: State) -> Style | None:
        """Sketches are of the best query, since the boundary's normal is wanted there."""
        if state.style is None:
            return None
        style = probes.broadened(state.style, state.steps / state.clean.size)
        return with_sketches(style, self._params_for(state.x), state.x)

    def _is_walking(self, state: State) -> jax.Array:
        return state.distortion < jnp.inf

    def _left(self, state: State) -> jax.Array:
        return jnp.clip(1 - state.steps / jnp.maximum(self.options.budget, 1), 0, 1)

    def _weights(self, state: State) -> jax.Array:
        """Values that the best change has moved far are likely to matter, and get wider probes."""
        # The style's own preference is taken out, or it would confirm itself.
        best = (state.x - state.clean) / (1 if state.style is None else state.style.pixels)
        focus = 0 if self.threat.norm.name == "linf" else jnp.minimum((best / rms(best)) ** 2, 9)
        low, high = self.options.attacked.limits or (0, jnp.ones_like(best))
        return (high > low) * jnp.sqrt(1.0 + focus)

    def _scout(self, state: State, probe: jax.Array, key: jax.Array) -> jax.Array:
        """Tries the given starts, then ever stronger noise, then noise and shifts of any size."""
        starts = self.options.attacked.starts
        step = state.steps - (0 if starts is None else len(starts))
        size, shift, share = jax.random.uniform(key, (3,), jnp.float32)
        wild = 3 * 0.03**size * (share * probe + (1 - share) * jnp.sign(shift - 0.5))
        growing = _FAINTEST * _GROWTH ** jnp.minimum(step, _GROWING_STEPS) * probe
        noisy = state.clean + jnp.where(step < _GROWING_STEPS, growing, wild)
        return noisy if starts is None else jnp.where(step < 0, starts[state.steps], noisy)


def as_optimizer(search: Callable[[Options], Any], options: Options) -> Optimizer:
    """From a class that takes the options, and has `init`, `ask` and `tell`."""
    return configured(functools.partial(_build, search), Needs(feedback="labels"), options)


def _build(search: Callable[[Options], Any], options: Options) -> Optimizer:
    own = search(options)
    return Optimizer(own.init, own.ask, own.tell, 1)


@memoized
def walker(
    params: Params | None,
    *,
    max_evals: int | None = None,
    norm: str | None = None,
    epsilon: float | None = None,
    levels: int | None = None,
) -> Optimizer:
    """An attack that asks for one unit image a step, and is told whether it fooled the model.

    Args:
      params: trained weights, or None for hand-set probes, which suit a model that is no
        convolutional network.
      max_evals: the queries to plan for. `attack` passes on its own.
      norm: of the distortion. By default the one that `attack` is given, else "l2".
      epsilon: a distortion that is good enough. By default the least is sought.
      levels: the number of evenly spaced values that a query may take, such as 256, or None for
        any value in [0, 1]. `attack` takes it from the inputs.
    """
    options = Options.read(max_evals=max_evals, norm=norm, epsilon=epsilon, levels=levels)
    return as_optimizer(functools.partial(Walker, params=params), options)
