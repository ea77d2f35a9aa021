"""Proposals under L2 and L-infinity: one texture is laid over a window of the image.

The windows shrink as in Square Attack (Andriushchenko et al., 2020), but a belief chooses them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.migration import Saved, renamed
from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.optimizers.attack.fixed_radius import belief as beliefs
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.textures import NUM_CELLS, correlations, texture
from zo_l2l_jax.optimizers.attack.fixed_radius.trial import Trial
from zo_l2l_jax.optimizers.attack.images import is_picture, unit_rms

_GRID = math.isqrt(NUM_CELLS)
_NUM_WINDOWS = 12  # So many random windows are rated, with every texture, for each query.
# The share of the image that a window covers falls from the first by this power of the queries.
_FIRST_AREA, _SHRINKAGE = 1.7, 0.7
# Under L2 a move keeps so much of the change beneath, and adds so many times the mean amount.
_L2_KEPT, _L2_AMOUNT = 0.7, 1.5
_AREA_JITTER, _AMOUNT_JITTER, _TIE_JITTER = 0.4, 0.3, 0.01  # Relative sizes of random factors.


class State(NamedTuple):
    """`amounts` is cells x textures, for the best change; `proposed` is that for the one asked."""

    textures: jax.Array
    belief: beliefs.Belief
    amounts: jax.Array
    proposed: jax.Array

    def migrate_saved(self, saved: Saved) -> Saved:
        return renamed(saved, palette="textures", coat="amounts")


def start(textures: jax.Array, ball: Ball) -> State:
    shape = ball.clean.shape
    belief = beliefs.prior_belief(_grid(shape), correlations(textures), is_picture(shape))
    return State(textures, belief, belief.mean, belief.mean)


def propose(state: State, key: jax.Array, ball: Ball, change: jax.Array) -> tuple[jax.Array, State]:
    """Lays the texture and the window with the largest expected improvement over `change`."""
    window_key, amount_key, tie_key = jax.random.split(key, 3)
    rows, columns = _draw_windows(window_key, change.shape, state.belief.num_seen)
    row_shares, column_shares = map(_shares_of_cells, (rows, columns), _grid(change.shape))
    covered = (row_shares[:, :, None] * column_shares[:, None]).reshape(_NUM_WINDOWS, -1)

    if ball.is_cube:
        kept, amount, scale = 0.0, jnp.ones((), jnp.float32), jnp.ones((), jnp.float32)
    else:
        # Under L2 a window takes its share from the rest of the image, or gives it back.
        jitter = jnp.exp(_AMOUNT_JITTER * jax.random.normal(amount_key, (), jnp.float32))
        kept, amount = _L2_KEPT, _L2_AMOUNT * jitter
        energy = jnp.sum(state.amounts**2, axis=1)[None]
        energy = energy + covered * ((kept**2 - 1) * energy + amount**2)
        scale = jax.lax.rsqrt(energy.mean(axis=1, keepdims=True))
    moves = beliefs.Moves(1 - scale * (1 - (1 - kept) * covered), scale * amount * covered)

    gains = beliefs.expected_improvement(state.belief, state.amounts, moves)
    gains *= 1 + _TIE_JITTER * jax.random.uniform(tie_key, gains.shape, jnp.float32)
    best, index = jnp.unravel_index(gains.argmax(), gains.shape)
    amounts = state.amounts * (1 - moves.removed[best][:, None])
    amounts = amounts.at[:, index].add(moves.added[best])

    window = jnp.outer(rows[best], columns[best])[..., None] > 0
    pattern = texture(state.textures, index)
    if ball.is_cube:
        change = jnp.where(window, ball.threat.radius * jnp.sign(pattern), change)
    else:
        change = unit_rms(change)
        change = ball.to_surface(jnp.where(window, kept * change + amount * pattern, change))
    return change, state._replace(proposed=amounts)


def learn(state: State, trial: Trial) -> State:
    belief = beliefs.observe(state.belief, state.proposed - state.amounts, trial.rise)
    amounts = jnp.where(trial.is_accepted, state.proposed, state.amounts)
    return state._replace(belief=belief, amounts=amounts)


def overtaken(state: State, trial: Trial) -> State:
    """Takes note of how much of the change a move of another kind has left in each cell."""

    def what_is_left(amounts: jax.Array) -> jax.Array:
        rows, columns = map(_members, trial.change.shape[:2], _grid(trial.change.shape))
        products = jnp.sum(jnp.stack([trial.proposal, trial.change]) * trial.change[None], axis=-1)
        overlap, energy = (rows.T @ products @ columns).reshape(2, -1, 1)
        return jnp.clip(overlap / (energy + TINY), 0, 1) * amounts

    amounts = cond(trial.is_accepted, what_is_left, lambda same: same, state.amounts)
    return state._replace(amounts=amounts)


def _grid(shape: tuple[int, ...]) -> tuple[int, int]:
    rows = min(shape[0], _GRID)
    return rows, min(shape[1], NUM_CELLS // rows)


def _draw_windows(key: jax.Array, shape: tuple[int, ...], count: jax.Array) -> list[jax.Array]:
    """Masks of the rows and of the columns. The windows have one size, which falls with `count`."""
    size_key, *keys = jax.random.split(key, 3)
    jitter = jnp.exp(_AREA_JITTER * jax.random.normal(size_key, (), jnp.float32))
    share = jnp.where(count == 0, 1.0, _FIRST_AREA * (count + 1.0) ** -_SHRINKAGE * jitter)
    if not is_picture(shape):
        share = share**2  # Single features matter, and their neighbours say nothing of them.
    height = jnp.clip(jnp.round(shape[0] * jnp.sqrt(share)), 1, shape[0])
    width = jnp.clip(jnp.round(shape[0] * shape[1] * share / height), 1, shape[1])
    return list(map(_draw_spans, keys, shape[:2], (height, width)))


def _draw_spans(key: jax.Array, length: int, size: jax.Array) -> jax.Array:
    # Spans are drawn beyond the ends and pushed back, so that the edges get their turn.
    overhang = length // _GRID
    first = jnp.floor(
        jax.random.uniform(key, (_NUM_WINDOWS, 1), jnp.float32) * (length - size + 1 + 2 * overhang)
    )
    offsets = jnp.arange(length)[None] - jnp.clip(first - overhang, 0, length - size)
    return ((offsets >= 0) & (offsets < size)).astype(jnp.float32)


def _shares_of_cells(masks: jax.Array, num_cells: int) -> jax.Array:
    members = _members(masks.shape[1], num_cells)
    return masks @ (members / members.sum(axis=0))


def _members(length: int, num_cells: int) -> np.ndarray:
    return np.eye(num_cells, dtype=np.float32)[np.arange(length) * num_cells // length]
