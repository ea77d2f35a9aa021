"""Steps along a surrogate's gradients, and the choice between such a step and a stroke."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.optimizer import GradientRequest
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.palette import is_picture

_NUM_RIVALS = 3
_ZOOM = (-0.2, 0.12)  # Logarithms.
_SHIFT = 0.04
_MOMENTUM = 0.9
_STEPS = (0.15, 1.0)  # The shortest and the longest, in radii.
_LEAST_SHARES = (0.05, 0.1)  # Of the queries, for the surrogate and for the strokes.
_FORGETTING = 0.1


class Guide(NamedTuple):
    """What is known of the surrogate.

    Attributes:
      gradient: its latest, with a root mean square of 1; or zeros if the next move is a stroke.
      momentum: the sum of those that have helped, the older ones counting less.
      step: the length of a step, in radii.
      payoffs: for steps and for strokes, a running sum of the margin's falls, and its weight.
      view: the zoom and the shift under which the next gradient is taken.
    """

    gradient: jax.Array
    momentum: jax.Array
    step: jax.Array
    payoffs: jax.Array
    view: jax.Array

    @property
    def leads(self) -> jax.Array:
        """Whether the next move is a step along the gradient."""
        return jnp.any(self.gradient != 0)


def start(clean: jax.Array) -> Guide:
    zeros = jnp.zeros_like(clean)
    return Guide(
        zeros,
        zeros,
        jnp.float32(_STEPS[1]),
        jnp.zeros((2, 2), jnp.float32),
        jnp.zeros((2, 2), jnp.float32),
    )


def propose(guide: Guide, key: jax.Array, ball: Ball, change: jax.Array) -> jax.Array:
    """A projected step. The direction is softly clipped under L-infinity, as a sign would be."""
    direction = _unit(_MOMENTUM * guide.momentum + guide.gradient)
    if ball.is_cube:
        direction = jnp.tanh(2 * direction)
    length = ball.threat.norm.length(ball.threat.radius, change.size) * change.size**-0.5
    length *= guide.step * jnp.exp(0.3 * jax.random.normal(key))
    if ball.threat.norm.sparsity > 0:
        length *= 10  # The projection then keeps only the largest values.
    moved = ball.project(change - length * direction)
    return moved if ball.is_cube else ball.to_surface(moved)


def request(
    guide: Guide, key: jax.Array, image: jax.Array, margins: jax.Array
) -> tuple[GradientRequest, Guide]:
    """Decides whether the move after this one is a step, and asks for its gradient.

    It is that of the margin to one of the nearest rivals, at a randomly resized and shifted copy
    of the image. Such gradients owe less to the surrogate's own filters, and so transfer better.
    """
    due_key, rival_key, zoom_key, shift_key = jax.random.split(key, 4)
    _, nearest = jax.lax.top_k(-margins, min(_NUM_RIVALS, len(margins)))
    rival = nearest[jax.random.categorical(rival_key, -0.7 * jnp.arange(len(nearest)))]
    zoom = jnp.exp(jax.random.uniform(zoom_key, (2,), jnp.float32, *_ZOOM))
    shift = (1 - zoom) / 2 + jax.random.uniform(shift_key, (2,), jnp.float32, -_SHIFT, _SHIFT)
    guide = guide._replace(view=jnp.stack([zoom, shift]))
    is_due = jax.random.uniform(due_key) < _share_of_steps(guide.payoffs)
    weights = jax.nn.one_hot(rival, len(margins), dtype=jnp.float32)
    return GradientRequest(is_due, 0.5 + _viewed(guide.view, image - 0.5), weights), guide


def learn(guide: Guide, rise: jax.Array, gradient: Any, is_counted: jax.Array) -> Guide:
    """Takes in how far the last move raised the margin, and the gradient that was requested."""
    led, helped = guide.leads, rise < 0
    momentum = _MOMENTUM * guide.momentum + jnp.where(helped, guide.gradient, 0)
    step = jnp.clip(guide.step * jnp.where(helped, 1.1, 0.85), *_STEPS)
    arm = jnp.stack([led, ~led])[:, None] & is_counted
    payoffs = (1 - _FORGETTING) * guide.payoffs + jnp.stack([jnp.maximum(-rise, 0), 1.0])[None]
    (gradient,) = jax.linear_transpose(lambda image: _viewed(guide.view, image), gradient)(gradient)
    return guide._replace(
        gradient=_unit(gradient),
        momentum=jnp.where(led, momentum, guide.momentum),
        step=jnp.where(led, step, guide.step),
        payoffs=jnp.where(arm, payoffs, guide.payoffs),
    )


def _share_of_steps(payoffs: jax.Array) -> jax.Array:
    """Each kind of move gets a share that grows with the cube of its recent payoff."""
    gains, counts = payoffs.T
    usual = (gains.sum() + TINY) / (counts.sum() + 1)
    rates = ((gains + 0.3 * usual) / (counts + 0.3) / usual) ** 3
    share = jnp.clip(rates[0] / rates.sum(), _LEAST_SHARES[0], 1 - _LEAST_SHARES[1])
    return jnp.where(counts[0] < 1, 1.0, share)


def _viewed(view: jax.Array, image: jax.Array) -> jax.Array:
    if not is_picture(image.shape):
        return image
    shift = view[1] * jnp.array(image.shape[:2], jnp.float32)
    return jax.image.scale_and_translate(
        image, image.shape, (0, 1), view[0], shift, "linear", False
    )


def _unit(values: jax.Array) -> jax.Array:
    """Scales to a root mean square of 1. What is not finite, or all zero, becomes zero."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    values /= jnp.maximum(jnp.abs(values).max(), 1e-36)
    return values * jax.lax.rsqrt(jnp.mean(values**2) + TINY)
