"""The fixed-radius attacker's ask and tell. Every query is a candidate, kept if the margin fell.

`windows.py` or `sparse.py` proposes the moves, and `surrogate.py` adds gradient steps between them.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.migration import Saved, renamed, with_own_x
from zo_l2l_jax.core.optimizer import GradientRequest, Needs
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.attacker import Attacker, factory
from zo_l2l_jax.optimizers.attack.fixed_radius import surrogate, textured
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball, draw_dither
from zo_l2l_jax.optimizers.attack.fixed_radius.textures import make_textures
from zo_l2l_jax.optimizers.attack.fixed_radius.trial import Trial

_UNKNOWN = 1e30  # Not infinity, so that a state can be checked for being finite.


class State(NamedTuple):
    """The state of an attack on one image.

    Attributes:
      x: the best query so far.
      key: the PRNG key.
      clean: the image under attack.
      dither: see `Ball`.
      change: what `x` adds to `clean`, before rounding.
      margin: the least of its margins.
      proposal, query: the same as `change` and `x`, for the point last asked for.
      proposer: the state of the module that proposes the moves.
      margins, surrogate, request: with a surrogate, all margins of `x`, what is known of the
        surrogate, and the gradient that the driver is to bring to the next `tell`.
    """

    x: jax.Array
    key: jax.Array
    clean: jax.Array
    dither: jax.Array
    change: jax.Array
    margin: jax.Array
    proposal: jax.Array
    query: jax.Array
    proposer: Any
    margins: Any = None
    surrogate: Any = None
    request: GradientRequest | None = None

    def migrate_saved(self, saved: Saved) -> Saved:
        return with_own_x(self, renamed(saved, brush="proposer"))


class FixedRadius(Attacker):
    """Lowers the margin within `epsilon`. Without weights, its textures are gratings."""

    needs = Needs(feedback="margins", radius=True, takes_gradients=True)
    usual_norm = "l1"

    @property
    def _moves(self) -> ModuleType:
        return textured.moves_for(self.threat)

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        if self.threat.radius is None:
            raise InputError("This attacker works within a radius. Give it epsilon=, such as 0.03.")
        margins = self.options.attacked.margins
        key, texture_key, dither_key = jax.random.split(key, 3)
        dither, nothing = draw_dither(dither_key, clean.shape), jnp.zeros_like(clean)
        margin = jnp.float32(_UNKNOWN if margins is None else margins.min())
        textures = make_textures(self.params, texture_key, clean)
        proposer = self._moves.start(textures, Ball.of(self, clean, dither))
        state = State(clean, key, clean, dither, nothing, margin, nothing, clean, proposer)
        if not self.options.attacked.has_surrogate:
            return state
        request, known = surrogate.request(surrogate.start(clean), key, clean, margins)
        return state._replace(margins=margins, surrogate=known, request=request)

    def ask(self, state: State) -> tuple[jax.Array, State]:
        key, move_key, request_key = jax.random.split(state.key, 3)
        ball = Ball.of(self, state.clean, state.dither)
        proposal, proposer = self._moves.propose(state.proposer, move_key, ball, state.change)
        if state.surrogate is not None:
            step = surrogate.propose(state.surrogate, move_key, ball, state.change)
            proposal = jnp.where(state.surrogate.is_due, step, proposal)
        query = self.allowed(ball.query(proposal), state.clean)
        if state.surrogate is not None:
            request, known = surrogate.request(state.surrogate, request_key, query, state.margins)
            state = state._replace(surrogate=known, request=request)
        state = state._replace(key=key, proposal=proposal, query=query, proposer=proposer)
        return query[None], state

    def tell(self, state: State, feedback: Any) -> State:
        (margins,), gradient = (feedback, None) if state.surrogate is None else feedback
        margin = margins.min()
        is_known = jnp.isfinite(margin)
        rise = jnp.where(is_known & (state.margin < _UNKNOWN), margin - state.margin, 0)
        # Any first query is kept, since the clean image spends nothing of the radius. So is a tie,
        # which lets the search cross a plateau of rounded scores.
        is_first = ~jnp.any(state.change != 0)
        is_accepted = is_known & ((margin <= state.margin) | is_first)

        step = state.query - state.x
        trial = Trial(self.threat, state.change, state.proposal, step, margins, rise, is_accepted)
        if state.surrogate is None:
            proposer = self._moves.learn(state.proposer, trial)
        else:
            overtaken, learn = (
                functools.partial(each, trial=trial)
                for each in (self._moves.overtaken, self._moves.learn)
            )
            proposer = cond(state.surrogate.is_due, overtaken, learn, state.proposer)
            state = state._replace(
                margins=jnp.where(is_accepted, margins, state.margins),
                surrogate=surrogate.learn(state.surrogate, rise, gradient, ~is_first),
            )
        state = state._replace(proposer=proposer)
        accepted = state._replace(x=state.query, change=state.proposal, margin=margin)
        return select(is_accepted, accepted, state)


fixed_radius_attacker = factory(FixedRadius)
