"""What the answers so far say about each texture in each cell of a grid.

The margin is modelled as linear in the amount of each texture in each cell. The weights have a
Gaussian prior in which near cells and similar textures act alike. Every answer updates them, so
a rejected move teaches as much as an accepted one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm as normal

from zo_l2l_jax.core.norms import TINY

_MEMORY = 64  # Older answers keep their mark on the mean, but no longer lower the variance.
_UNEXPLAINED = 0.3  # The share of a move's effect that no linear model predicts.
_FORGETTING = 0.1  # Of the estimate of the scores' scale, at each answer.
# The prior between cells: the variance that all share, the distance over which neighbours act
# alike, and the width of the bell that favours the middle. Both are shares of the side.
_SHARED, _CORRELATION_LENGTH, _CENTRE_WIDTH = 0.3, 0.15, 0.35


class Moves(NamedTuple):
    """Candidate windows, one a row: each scales the amounts by `1 - removed`, and adds some."""

    removed: jax.Array
    added: jax.Array


class Belief(NamedTuple):
    """A posterior with covariance `kron(cells, textures) - explained.T @ explained`.

    Attributes:
      cells, textures: the prior's two factors.
      mean: cells x textures; the margin that a unit of each adds.
      explained: one such array for each of the latest answers.
      surprise: a running sum of squared errors in units of their variance, and its weight. Their
        ratio is the scale of this model's scores.
      num_seen: the answers so far.
    """

    cells: jax.Array
    textures: jax.Array
    mean: jax.Array
    explained: jax.Array
    surprise: jax.Array
    num_seen: jax.Array


def prior_belief(grid: tuple[int, int], correlations: jax.Array, is_picture: bool) -> Belief:
    """In a picture, near cells act alike, and the middle matters most."""
    count = grid[0] * grid[1]
    cells = np.eye(count) * count / 20
    if is_picture:
        places = (np.indices(grid).reshape(2, -1).T + 0.5) / grid - 0.5
        distances = np.sum((places[:, None] - places) ** 2, axis=-1)
        weights = np.exp(-np.sum(places**2, axis=1) / (2 * _CENTRE_WIDTH**2))
        nearness = np.exp(-distances / (2 * _CORRELATION_LENGTH**2))
        cells = np.outer(weights, weights) * (cells + _SHARED + nearness)
    # A texture acts through its sign and through its energy, and all share the effect of any noise.
    textures = (correlations + correlations**2) / 2 + _SHARED
    mean = jnp.zeros((count, len(textures)), jnp.float32)
    # jaxlib 0.10.2 miscompiles a sum over a product with a constant array on a CPU.
    mean, explained = jax.lax.optimization_barrier((mean, jnp.tile(mean, (_MEMORY, 1, 1))))
    return Belief(
        cells=jnp.asarray(cells / count**2, jnp.float32),
        textures=textures,
        mean=mean,
        explained=explained,
        surprise=jnp.full(2, TINY, jnp.float32),
        num_seen=jnp.int32(0),
    )


def expected_improvement(belief: Belief, amounts: jax.Array, moves: Moves) -> jax.Array:
    """Moves x textures: the expected improvement of the margin (Jones et al., 1998)."""
    removed, added = moves
    mean = added @ belief.mean - (removed @ jnp.sum(belief.mean * amounts, axis=1))[:, None]

    likeness, spread = amounts @ belief.textures, added @ belief.cells
    of_removed = jnp.sum(removed @ (belief.cells * (likeness @ amounts.T)) * removed, axis=1)
    of_added = jnp.outer(jnp.sum(spread * added, axis=1), jnp.diag(belief.textures))
    prior = of_added - 2 * (spread * removed) @ likeness + of_removed[:, None]

    known = jnp.einsum("sc,tck->stk", added, belief.explained)
    known -= (removed @ jnp.sum(belief.explained * amounts[None], axis=2).T)[..., None]
    variance = _variance(prior, jnp.sum(known**2, axis=1))
    deviation = jnp.sqrt(variance * belief.surprise[0] / belief.surprise[1] + TINY)
    gains = expected_fall(mean, deviation)
    # A belief that sees nothing to gain may be wrong, so then all moves that change anything tie.
    gains = jnp.maximum(gains, 1e-3 * jnp.mean(jnp.abs(mean)))
    return jnp.where(prior > 1e-5 * prior.max(), gains, -1.0)


def expected_fall(mean: jax.Array, deviation: jax.Array) -> jax.Array:
    """The mean of `max(-rise, 0)` for a normal rise."""
    score = -mean / deviation
    return deviation * (score * normal.cdf(score) + normal.pdf(score))


def observe(belief: Belief, change: jax.Array, rise: jax.Array) -> Belief:
    """The Kalman update for a change of the amounts that raised the margin by `rise`."""
    covariance = belief.cells @ change @ belief.textures
    known = jnp.tensordot(belief.explained, change, 2)
    variance = _variance(jnp.sum(covariance * change), jnp.sum(known**2))
    covariance -= jnp.tensordot(known, belief.explained, 1)
    # A move that changed nothing has no variance, and teaches nothing.
    precision = jnp.where(variance > 1e-10, jax.lax.rsqrt(variance), 0)
    error = (rise - jnp.sum(belief.mean * change)) * precision
    return belief._replace(
        mean=belief.mean + covariance * precision * error,
        explained=belief.explained.at[belief.num_seen % _MEMORY].set(covariance * precision),
        surprise=(1 - _FORGETTING) * belief.surprise + jnp.stack([error**2, 1.0]),
        num_seen=belief.num_seen + 1,
    )


def _variance(prior: jax.Array, explained: jax.Array) -> jax.Array:
    return jnp.maximum(prior - explained, 0) + _UNEXPLAINED * jnp.maximum(prior, 0)
