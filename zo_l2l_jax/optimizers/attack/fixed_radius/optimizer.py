"""The painter's ask and tell. Every query is a candidate, and is kept if the margin fell.

A brush proposes the strokes, and with a surrogate the guide proposes steps between them. See
docs/attacker.md for the design.
"""

import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.optimizer import GradientRequest, Needs, Optimizer, configured
from zo_l2l_jax.core.options import AttackedInput, Options
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.fixed_radius import broad_brush, fine_brush
from zo_l2l_jax.optimizers.attack.fixed_radius import guide as guides
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball, draw_dither
from zo_l2l_jax.optimizers.attack.fixed_radius.network import Params
from zo_l2l_jax.optimizers.attack.fixed_radius.palette import mix_palette

_UNKNOWN = 1e30  # Not infinity, so that a state can be checked for being finite.


class PainterState(NamedTuple):
    """The state of an attack on one image. All images are H x W x C.

    Attributes:
      x: the best query so far.
      key: the PRNG key.
      clean: the image under attack.
      dither: see `Ball`.
      change: what `x` adds to `clean`, before rounding.
      margin: the least of its margins.
      proposal, query: the same as `change` and `x`, for the point last asked for.
      brush: the state of the brush.
      margins, guide, request: with a surrogate, all margins of `x`, the state of the guide, and
        the gradient that the driver is to bring to the next `tell`.
    """

    x: jax.Array
    key: jax.Array
    clean: jax.Array
    dither: jax.Array
    change: jax.Array
    margin: jax.Array
    proposal: jax.Array
    query: jax.Array
    brush: Any
    margins: Any = None
    guide: Any = None
    request: GradientRequest | None = None


@memoized
def painter(
    params: Params | None,
    *,
    max_evals: int | None = None,
    norm: str | None = None,
    epsilon: float | None = None,
    levels: int | None = None,
) -> Optimizer:
    """The attacker for a given radius. It asks for one image at a time, and is told its margins.

    Args:
      params: trained weights, or None for the same design with gratings as its textures.
      max_evals: the queries to plan for. This search is the same for any number.
      norm: of the radius. By default the one that `attack` is given, else "l1".
      epsilon: the radius. `attack` passes on its own.
      levels: the number of evenly spaced values that a query may take, such as 256, or None for
        any value in [0, 1]. `attack` takes it from the images.
    """
    options = Options.read(max_evals=max_evals, norm=norm, epsilon=epsilon, levels=levels)
    needs = Needs(feedback="margins", radius=True, takes_gradients=True)
    return configured(functools.partial(_build, params), needs, options)


def _build(params: Params | None, options: Options) -> Optimizer:
    own = _Painter(params, options.threat("l1"), options.attacked)
    return Optimizer(own.init, own.ask, own.tell, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Painter:
    params: Params | None
    threat: Threat
    attacked: AttackedInput

    @property
    def _brush(self) -> ModuleType:
        return fine_brush if self.threat.norm.sparsity > 0 else broad_brush

    def _ball(self, state: PainterState) -> Ball:
        bounds = self.attacked.limits
        top = jnp.ones_like(state.clean) if bounds is None else bounds[1]
        return Ball(self.threat, state.clean, top, state.dither)

    def init(self, key: jax.Array, clean: jax.Array) -> PainterState:
        if self.threat.radius is None:
            raise InputError("The painter attacks within a radius. Give it an epsilon.")
        clean, margins = jnp.asarray(clean, jnp.float32), self.attacked.margins
        if clean.ndim != 3:
            raise InputError(f"The image has shape {clean.shape}. Give one of H x W x C.")
        key, palette_key, dither_key = jax.random.split(key, 3)
        dither, nothing = draw_dither(dither_key, clean.shape), jnp.zeros_like(clean)
        margin = jnp.float32(_UNKNOWN if margins is None else margins.min())
        brush = self._brush.start(mix_palette(self.params, palette_key, clean), clean)
        state = PainterState(clean, key, clean, dither, nothing, margin, nothing, clean, brush)
        if not self.attacked.has_surrogate:
            return state
        request, guide = guides.request(guides.start(clean), key, clean, margins)
        return state._replace(margins=margins, guide=guide, request=request)

    def ask(self, state: PainterState) -> tuple[jax.Array, PainterState]:
        key, move_key, request_key = jax.random.split(state.key, 3)
        ball = self._ball(state)
        proposal, brush = self._brush.propose(state.brush, move_key, ball, state.change)
        if state.guide is not None:
            step = guides.propose(state.guide, move_key, ball, state.change)
            proposal = jnp.where(state.guide.leads, step, proposal)
        query = ball.query(proposal)
        if state.guide is not None:
            request, guide = guides.request(state.guide, request_key, query, state.margins)
            state = state._replace(guide=guide, request=request)
        return query[None], state._replace(key=key, proposal=proposal, query=query, brush=brush)

    def tell(self, state: PainterState, feedback: Any) -> PainterState:
        margins, gradient = (feedback, None) if state.guide is None else feedback
        if jnp.shape(margins)[:1] != (1,):
            raise InputError(f"The margins have shape {jnp.shape(margins)}. Give (1, rivals).")
        margins = jnp.asarray(margins, jnp.float32).ravel()
        margin = margins.min()
        is_known = jnp.isfinite(margin)
        rise = jnp.where(is_known & (state.margin < _UNKNOWN), margin - state.margin, 0)
        # Any first query is kept, since the clean image spends nothing of the radius. So is a tie,
        # which lets the search cross a plateau of rounded scores.
        is_first = ~jnp.any(state.change != 0)
        is_accepted = is_known & ((margin <= state.margin) | is_first)

        brush = self._brush.learn(state.brush, rise, is_accepted)
        if state.guide is not None:
            left = jnp.vdot(state.proposal, state.change) / (jnp.sum(state.change**2) + TINY)
            smudged = self._brush.smudge(state.brush, jnp.where(is_accepted, left.clip(0, 1), 1))
            brush = _choose(state.guide.leads, smudged, brush)
            state = state._replace(
                margins=jnp.where(is_accepted, margins, state.margins),
                guide=guides.learn(state.guide, rise, gradient, ~is_first),
            )
        x, change, margin = _choose(
            is_accepted,
            (state.query, state.proposal, margin),
            (state.x, state.change, state.margin),
        )
        return state._replace(x=x, change=change, margin=margin, brush=brush)


def _choose(condition: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)
