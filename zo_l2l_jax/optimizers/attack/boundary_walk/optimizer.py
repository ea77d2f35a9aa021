"""The boundary walk's ask and tell: it finds any query that fools the model, and walks nearer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.migration import Saved, renamed
from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.attacker import Attacker, factory
from zo_l2l_jax.optimizers.attack.boundary_walk import initialization, network, probes, walk
from zo_l2l_jax.optimizers.attack.images import is_picture, rms

_MOST_ANSWERS = 3  # For each value. With more in the budget, unbiased probes end nearer.
_MOST_FOCUS = 9  # The most variance that a value's probes gain, as a multiple of the usual.


class State(NamedTuple):
    x: jax.Array  # The least distorted query that fooled the model, or the clean image.
    distortion: jax.Array  # Infinite until there is one.
    clean: jax.Array
    key: jax.Array
    steps: jax.Array
    walk: walk.Walk
    probe: jax.Array
    query: jax.Array
    distribution: network.ProbeDistribution | None  # None stands for white noise.

    @property
    def has_fooled(self) -> jax.Array:
        return self.distortion < jnp.inf

    def migrate_saved(self, saved: Saved) -> Saved:
        return renamed(saved, style="distribution")


class BoundaryWalk(Attacker):
    """Seeks the least distortion by labels. Its weights suit convolutional classifiers."""

    needs = Needs(feedback="labels")
    usual_norm = "l2"

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        nothing, never, distribution = jnp.zeros_like(clean), jnp.float32(jnp.inf), None
        if probes.takes_waves(clean.shape):
            distribution = network.probe_distribution(self._params_for(clean), clean)
        start = walk.start_at(nothing, self.threat)
        return State(clean, never, clean, key, jnp.int32(0), start, nothing, clean, distribution)

    def ask(self, state: State) -> tuple[jax.Array, State]:
        key, probe_key, guess_key = jax.random.split(state.key, 3)
        probe = probes.draw(probe_key, self._distribution(state), self._weights(state))
        change = walk.propose(state.walk, probe, self._left(state), state.clean, self.threat)
        starts = self.options.attacked.starts
        guess = initialization.propose(guess_key, state.steps, state.clean, probe, starts)
        query = self.snap(jnp.where(state.has_fooled, state.clean + change, guess))
        return query[None], state._replace(key=key, probe=probe, query=query)

    def tell(self, state: State, fooled: jax.Array) -> State:
        distortion = self.threat.norm.measure((state.query - state.clean).ravel())
        is_best = fooled[0] & (distortion < state.distortion)
        after = select(is_best, state._replace(x=state.query, distortion=distortion), state)
        best, left = after.x - state.clean, self._left(state)
        onward = walk.advance(state.walk, state.probe, fooled[0], left, best, self.threat)
        start = walk.start_at(best, self.threat)
        return after._replace(steps=state.steps + 1, walk=select(state.has_fooled, onward, start))

    def snap(self, image: jax.Array) -> jax.Array:
        """The query that the model will get for `image`."""
        if (snap := self.options.attacked.snap) is not None:
            return snap(image[None])[0]
        return self.domain.snap(self.threat.snap(image)[None])[0]

    def _params_for(self, image: jax.Array) -> Params | None:
        if self.params is None or not is_picture(image.shape):
            return None
        # The budget may be traced. Weights of zero give the hand-set probes.
        budget = self.options.max_evals
        is_tight = budget is None or budget <= _MOST_ANSWERS * image.size
        return jax.tree.map(lambda weights: weights * is_tight, self.params)

    def _distribution(self, state: State) -> network.ProbeDistribution | None:
        """The gradient is guessed at the best query, where the boundary's normal is wanted."""
        if state.distribution is None:
            return None
        broad = probes.broadened(state.distribution, state.steps / state.clean.size)
        return network.with_gradient_prior(broad, self._params_for(state.x), state.x)

    def _left(self, state: State) -> jax.Array:
        return jnp.clip(1 - state.steps / jnp.maximum(self.options.budget, 1), 0, 1)

    def _weights(self, state: State) -> jax.Array:
        """Values that the best change has moved far are likely to matter, and get wider probes."""
        # The distribution's own preference is taken out, or it would confirm itself.
        preference = 1 if state.distribution is None else state.distribution.pixels
        best, (low, high) = (state.x - state.clean) / preference, self.limits(state.clean)
        focus = jnp.minimum((best / rms(best)) ** 2, _MOST_FOCUS)
        return (high > low) * jnp.sqrt(1.0 + focus * (self.threat.norm.name != "linf"))


boundary_walk_attacker = factory(BoundaryWalk)
