"""Chooses the kind of each move by what the kinds have gained so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.sharding import cond, switch
from zo_l2l_jax.optimizers.attack.fixed_radius import textured
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.payoffs import credited, relative_gains
from zo_l2l_jax.optimizers.attack.fixed_radius.textures import corner_colours
from zo_l2l_jax.optimizers.attack.fixed_radius.trial import Trial
from zo_l2l_jax.optimizers.attack.images import rms
from zo_l2l_jax.optimizers.attack.portfolio import descent, spikes, squares
from zo_l2l_jax.optimizers.attack.portfolio import estimate as estimates
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells

# The first two moves are whole changes of the first two kinds. Only L2 has the last kind.
TEXTURE, DESCENT, SQUARE, SPIKE = range(4)
# A kind's share is its weight times a power of its recent gain, but at least a little. Textures
# count once for each pixel of a cell, since the other kinds cannot see what is within one.
_WEIGHTS, _POWER, _LEAST_SHARE = (4.0, 0.35, 1.0, 4.0), 2, 0.02
# What a payoff loses with each move of its kind, and with any other; and the weight of the mean.
_FORGETTING, _FADING, _PRIOR = 0.05, 0.03, 0.7


class State(NamedTuple):
    """What the kinds of moves know.

    Attributes:
      textures: the state of the fixed-radius attacker's own moves.
      estimate, reading: the gradients that the other kinds share, and their summary.
      squares: the state of `squares.py`.
      payoffs: see `payoffs.py`.
      age: the moves made.
      kind, cells: those of the move last proposed. Only squares and spikes have cells.
    """

    textures: Any
    estimate: estimates.Estimate
    reading: estimates.Reading
    squares: squares.State
    payoffs: jax.Array
    age: jax.Array
    kind: jax.Array
    cells: jax.Array


def start(textures: jax.Array, ball: Ball) -> State:
    estimate, zero = estimates.start(ball.clean), jnp.int32(0)
    colours = corner_colours(jax.random.key(0), ball.clean.shape[-1])
    num_kinds = SPIKE + (ball.threat.norm.name == "l2")
    return State(
        textures=textured.moves_for(ball.threat).start(textures, ball),
        estimate=estimate,
        reading=estimates.read(estimate, zero),
        squares=squares.start(colours, estimate.doubt),
        payoffs=jnp.zeros((num_kinds, 2), jnp.float32),
        age=zero,
        kind=zero,
        cells=estimate.doubt[0],
    )


def propose(state: State, key: jax.Array, ball: Ball, change: jax.Array) -> tuple[jax.Array, State]:
    kind_key, key = jax.random.split(key)
    chances = shares(state.payoffs, change.size / state.estimate.doubt.size)
    is_past = jax.random.uniform(kind_key, (), jnp.float32) > jnp.cumsum(chances)[:-1]
    kind = jnp.where(state.age <= DESCENT, state.age, is_past.sum(dtype=jnp.int32))
    age, moves = state.age.astype(jnp.float32), textured.moves_for(ball.threat)

    def by_texture(state: State) -> tuple[jax.Array, State]:
        proposal, textures = moves.propose(state.textures, key, ball, change)
        return proposal, state._replace(textures=textures)

    def by_estimate(state: State) -> tuple[jax.Array, State]:
        reading = estimates.read(state.estimate, age)
        given = key, ball, change, reading
        others = [
            lambda: (descent.propose(*given, age, age == DESCENT), state.cells),
            lambda: squares.propose(state.squares, *given, age),
            lambda: spikes.propose(state.squares, *given),
        ]
        proposal, cells = switch(kind - DESCENT, others[: len(chances) - DESCENT])
        return proposal, state._replace(reading=reading, cells=cells)

    return cond(kind == TEXTURE, by_texture, by_estimate, state._replace(kind=kind))


def learn(state: State, trial: Trial) -> State:
    # Two whole changes differ by more than any gradient, or any later move, can be compared with.
    moves, is_local = textured.moves_for(trial.threat), state.age > DESCENT

    def of_texture(state: State) -> State:
        return state._replace(textures=moves.learn(state.textures, trial))

    def of_estimate(state: State) -> State:
        step = jnp.where(is_local, to_cells(trial.step), 0)
        estimate, error = estimates.observe(state.estimate, state.reading, step, trial.margins)

        def of_square(known: squares.State) -> squares.State:
            return squares.learn(known, state.reading, state.cells, step, error)

        return state._replace(
            textures=moves.overtaken(state.textures, trial),
            estimate=estimate,
            squares=cond(state.kind >= SQUARE, of_square, lambda same: same, state.squares),
        )

    state = cond(state.kind == TEXTURE, of_texture, of_estimate, state)
    payoffs = jnp.where(
        (jnp.arange(len(state.payoffs)) == state.kind)[:, None] & is_local,
        credited(state.payoffs, trial.rise, _FORGETTING),
        (1 - _FADING) * state.payoffs,
    )
    estimate = estimates.follow(state.estimate, trial)
    return state._replace(estimate=estimate, payoffs=payoffs, age=state.age + 1)


def overtaken(state: State, trial: Trial) -> State:
    """Takes note of a move that was of none of these kinds."""
    step, reading = to_cells(trial.step), estimates.read(state.estimate, state.age)
    # The cells cannot explain the effect of a step that is mostly finer than they are.
    is_seen = (2 * rms(step) > rms(trial.step)) & jnp.any(trial.change != 0)
    step = jnp.where(is_seen, step, 0)
    estimate, _ = estimates.observe(state.estimate, reading, step, trial.margins)
    return state._replace(
        textures=textured.moves_for(trial.threat).overtaken(state.textures, trial),
        estimate=estimates.follow(estimate, trial),
    )


def shares(payoffs: jax.Array, pixels_in_a_cell: float) -> jax.Array:
    """The chance of each kind."""
    weights = jnp.array(_WEIGHTS[: len(payoffs)], jnp.float32)
    weights = weights.at[TEXTURE].multiply(pixels_in_a_cell)
    rates = weights * relative_gains(payoffs, _PRIOR) ** _POWER
    return _LEAST_SHARE + (1 - len(rates) * _LEAST_SHARE) * rates / rates.sum()
