"""Projected gradient descent (Madry et al., 2018), for a model whose own gradients are at hand.

It makes many short runs from random starts, each with falling steps and with one rival class as its
aim, as in MultiTargeted (Gowal et al., 2019). Every few runs it returns to the best point so far.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import GradientRequest, Needs
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.attacker import Attacker, factory
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball, draw_dither
from zo_l2l_jax.optimizers.attack.images import direction_of

# Tuned on the defended validation victims, for 150 steps.
_RUN_STEPS = 15
_RUNS_IN_A_CYCLE = 4  # The last of them resumes the best point, with steps shorter by this factor.
_RESUMED_STEP = 0.3
_NUM_RIVALS = 9  # The nearest take turns, as in AutoAttack.
_FIRST_STEP, _LAST_STEP = 1.5, 0.1  # In radii.
_MOMENTUM = 0.5


class State(NamedTuple):
    """The state of an attack on one image.

    Attributes:
      x: the best query so far.
      key: the PRNG key.
      clean: the image under attack.
      dither: see `Ball`.
      num_steps: the steps taken.
      change, velocity: the current point minus `clean`, and the sum of the gradients behind it.
      best_change, best_margins: those of `x`.
      request: for the gradient at the point last asked for.
    """

    x: jax.Array
    key: jax.Array
    clean: jax.Array
    dither: jax.Array
    num_steps: jax.Array
    change: jax.Array
    velocity: jax.Array
    best_change: jax.Array
    best_margins: jax.Array
    request: GradientRequest


class WhiteBox(Attacker):
    """Only a driver can run it, since it needs the clean margins and a gradient at every query."""

    needs = Needs(feedback="margins", radius=True, takes_gradients=True)
    usual_norm = "l1"

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        key, dither_key = jax.random.split(key)
        margins, zeros = self.options.attacked.margins, jnp.zeros_like(clean)
        dither = draw_dither(dither_key, clean.shape)
        request = GradientRequest(True, clean, margins)
        return State(clean, key, clean, dither, jnp.int32(0), zeros, zeros, zeros, margins, request)

    def ask(self, state: State) -> tuple[jax.Array, State]:
        ball = Ball.of(self, state.clean, state.dither)
        run, step = jnp.divmod(state.num_steps, _RUN_STEPS)
        cycle, place = jnp.divmod(run, _RUNS_IN_A_CYCLE)
        resumes = place == _RUNS_IN_A_CYCLE - 1

        noise = jax.random.uniform(
            jax.random.fold_in(state.key, run), state.clean.shape, jnp.float32, -1, 1
        )
        start = jnp.where(resumes, state.best_change, ball.fit(ball.typical_value * noise))
        radii = _LAST_STEP + (_FIRST_STEP - _LAST_STEP) * (1 - (step - 1) / (_RUN_STEPS - 2)) ** 2
        length = ball.step_length(radii * jnp.where(resumes, _RESUMED_STEP, 1))
        down = -state.velocity
        down = jnp.where(ball.room(down) > jnp.sign(down) * state.change, down, 0)
        moved = state.change + length * (jnp.sign if ball.is_cube else direction_of)(down)
        change = jnp.where(step == 0, start, ball.fit(moved))

        clean_margins = self.options.attacked.margins
        _, nearest = jax.lax.top_k(-clean_margins, min(_NUM_RIVALS, len(clean_margins)))
        rival = jnp.where(
            resumes, state.best_margins.argmin(), nearest[(run - cycle) % len(nearest)]
        )
        weights = jax.nn.one_hot(rival, len(clean_margins), dtype=jnp.float32)
        query = self.allowed(ball.query(change), state.clean)
        return query[None], state._replace(
            change=change,
            velocity=jnp.where(step == 0, 0, state.velocity),
            request=GradientRequest(jnp.array(True), query, weights),
        )

    def tell(self, state: State, feedback: Any) -> State:
        (margins,), gradient = feedback
        velocity = _MOMENTUM * state.velocity + direction_of(gradient)
        state = state._replace(num_steps=state.num_steps + 1, velocity=velocity)
        best = state._replace(x=state.request.image, best_change=state.change, best_margins=margins)
        return select(margins.min() < state.best_margins.min(), best, state)


white_box_attacker = factory(WhiteBox)
