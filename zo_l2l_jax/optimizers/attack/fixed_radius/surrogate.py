"""Steps along a surrogate's gradients, and the choice between such a step and another move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import GradientRequest
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.payoffs import credited, relative_gains
from zo_l2l_jax.optimizers.attack.images import direction_of, is_picture

_NUM_RIVALS, _RIVAL_DECAY = 3, 0.7  # Each further rival is aimed at less often, by this logarithm.
_ZOOM, _SHIFT = (-0.2, 0.12), 0.04  # The range of the zoom's logarithm; a share of the side.
_MOMENTUM = 0.9  # As in MI-FGSM (Dong et al., 2018).
_STEPS = (0.15, 1.0)  # The shortest and the longest, in radii.
_GROWTH, _DECAY, _JITTER = 1.1, 0.85, 0.3  # Of a step: after a gain, after a loss, and by chance.
_LEAST_SHARES = (0.05, 0.1)  # Of the queries, for these steps and for the other moves.
_FORGETTING, _PRIOR = 0.1, 0.3  # Of the payoffs: the share lost with each, and the mean's weight.
# Early in a search even random steps gain. So with each other move, past steps' gains count less.
_AGEING = 0.8
_PATIENCE = 0.6  # The most that steps get, to the power of those that have failed in a row.


class State(NamedTuple):
    """What is known of the surrogate.

    Attributes:
      gradient: its latest, with a root mean square of 1; or zeros if no step is due.
      momentum: the sum of those that have helped, the older ones counting less.
      step: the length of a step, in radii.
      payoffs: those of steps and of other moves; see `payoffs.py`.
      failures: the steps since one last helped.
      view: the zoom and the shift under which the next gradient is taken.
    """

    gradient: jax.Array
    momentum: jax.Array
    step: jax.Array
    payoffs: jax.Array
    failures: jax.Array
    view: jax.Array

    @property
    def is_due(self) -> jax.Array:
        """Whether the next move is a step along the gradient."""
        return jnp.any(self.gradient != 0)


def start(clean: jax.Array) -> State:
    zeros, pairs = jnp.zeros_like(clean), jnp.zeros((2, 2), jnp.float32)
    return State(zeros, zeros, jnp.float32(_STEPS[1]), pairs, jnp.float32(0), pairs)


def propose(state: State, key: jax.Array, ball: Ball, change: jax.Array) -> jax.Array:
    """A projected step. The direction is softly clipped under L-infinity, as a sign would be."""
    direction = direction_of(_MOMENTUM * state.momentum + state.gradient)
    if ball.is_cube:
        direction = jnp.tanh(2 * direction)
    jitter = jnp.exp(_JITTER * jax.random.normal(key, (), jnp.float32))
    moved = ball.project(change - ball.step_length(state.step * jitter) * direction)
    return moved if ball.is_cube else ball.to_surface(moved)


def request(
    state: State, key: jax.Array, image: jax.Array, margins: jax.Array
) -> tuple[GradientRequest, State]:
    """Decides whether the move after this one is a step, and asks for its gradient.

    It is that of the margin to one of the nearest rivals, at a randomly resized and shifted copy
    of the image. Such gradients owe less to the surrogate's own filters, and so transfer better
    (Xie et al., 2019).
    """
    due_key, rival_key, zoom_key, shift_key = jax.random.split(key, 4)
    _, nearest = jax.lax.top_k(-margins, min(_NUM_RIVALS, len(margins)))
    rival = nearest[jax.random.categorical(rival_key, -_RIVAL_DECAY * jnp.arange(len(nearest)))]
    zoom = jnp.exp(jax.random.uniform(zoom_key, (2,), jnp.float32, *_ZOOM))
    shift = (1 - zoom) / 2 + jax.random.uniform(shift_key, (2,), jnp.float32, -_SHIFT, _SHIFT)
    state = state._replace(view=jnp.stack([zoom, shift]))
    is_due = jax.random.uniform(due_key, (), jnp.float32) < _share_of_steps(state)
    weights = jax.nn.one_hot(rival, len(margins), dtype=jnp.float32)
    return GradientRequest(is_due, 0.5 + _transformed(state.view, image - 0.5), weights), state


def learn(state: State, rise: jax.Array, gradient: Any, is_counted: jax.Array) -> State:
    """Takes in how far the last move raised the margin, and the gradient that was requested."""
    stepped, helped = state.is_due, rise < 0
    momentum = _MOMENTUM * state.momentum + jnp.where(helped, state.gradient, 0)
    step = jnp.clip(state.step * jnp.where(helped, _GROWTH, _DECAY), *_STEPS)
    arm = jnp.stack([stepped, ~stepped])[:, None] & is_counted
    payoffs = credited(state.payoffs, rise, _FORGETTING)
    transpose = jax.linear_transpose(lambda image: _transformed(state.view, image), gradient)
    return state._replace(
        gradient=direction_of(*transpose(gradient)),
        momentum=jnp.where(stepped, momentum, state.momentum),
        step=jnp.where(stepped, step, state.step),
        failures=jnp.where(stepped & helped, 0, state.failures + stepped),
        payoffs=jnp.where(arm, payoffs, state.payoffs * jnp.float32([[_AGEING, 1], [1, 1]])),
    )


def _share_of_steps(state: State) -> jax.Array:
    """Each kind of move gets a share that grows with the cube of its recent payoff."""
    rates = relative_gains(state.payoffs, _PRIOR) ** 3
    share = jnp.minimum(rates[0] / rates.sum(), _PATIENCE**state.failures)
    share = jnp.clip(share, _LEAST_SHARES[0], 1 - _LEAST_SHARES[1])
    return jnp.where(state.payoffs[0, 1] < 1, 1.0, share)


def _transformed(view: jax.Array, image: jax.Array) -> jax.Array:
    if not is_picture(image.shape):
        return image
    shift = view[1] * jnp.array(image.shape[:2], jnp.float32)
    return jax.image.scale_and_translate(
        image, image.shape, (0, 1), view[0], shift, "linear", False
    )
