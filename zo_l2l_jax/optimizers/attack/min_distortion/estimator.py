"""Where the attacker's knowledge comes from: sign patterns and a Kalman filter."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core import linalg
from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.min_distortion.random_words import random_words

NUM_PROBES = 20  # At most 31: the bits of one random word are a value's signs.

# Each pattern's block side in cells, and whether all channels share its signs.
PATTERNS = ((1, False), (1, True), (2, False), (3, True))

# All probes lie equally far from the centre, so curvature adds much the same error to each.
_SHARED_NOISE = 0.2
_MOST_CELLS = 56  # Along a side. A few thousand queries cannot resolve more.


class Belief(NamedTuple):
    """What is known about the gradients of the margins.

    Attributes:
      gradients: the estimate for each rival class, rivals x C x H x W.
      doubt: the share of each value's prior variance that is left, C x H x W.
      surprise: the share of the last measurements that the estimate did not predict.
    """

    gradients: jax.Array
    doubt: jax.Array
    surprise: jax.Array


def cell_size(shape: tuple[int, ...]) -> int:
    """The side, in pixels, of the finest detail that is probed in a C x H x W image."""
    return max(1, round(min(shape[-2:]) / _MOST_CELLS))


def draw_queries(
    key: jax.Array, threat: Threat, centre: jax.Array, amplitudes: jax.Array
) -> jax.Array:
    """Returns the centre and NUM_PROBES probes, each adding a sum of random sign patterns to it.

    Args:
      key: a PRNG key.
      threat: supplies the box and the grid.
      centre: a C x H x W image that is itself an allowed query.
      amplitudes: one such map for each of `PATTERNS`.
    """
    words = _draw_words(key, centre.shape)

    def query(index: jax.Array) -> jax.Array:
        terms = (
            jnp.where((word >> index) & 1 == 1, amplitude, -amplitude)
            for word, amplitude in zip(words, amplitudes, strict=True)
        )
        return threat.snap(centre + jnp.where(index > 0, sum(terms), 0.0))

    # As one array expression, XLA recomputes the amplitudes for every probe and every consumer.
    return jax.lax.map(query, jnp.arange(NUM_PROBES + 1, dtype=jnp.uint32))


def _draw_words(key: jax.Array, shape: tuple[int, ...]) -> list[jax.Array]:
    """Returns a map of random words for each pattern, equal within randomly shifted blocks."""
    channels, height, width = shape
    cell = cell_size(shape)
    grids = [
        (1 if shared else channels, height // (cells * cell) + 2, width // (cells * cell) + 2)
        for cells, shared in PATTERNS
    ]
    # One draw for all compiles much faster than one for each.
    ends = list(itertools.accumulate(map(math.prod, grids)))
    *parts, shifts = jnp.split(random_words(key, ends[-1] + 2), ends)
    words = []
    for part, grid, (cells, _) in zip(parts, grids, PATTERNS, strict=True):
        side = cells * cell
        blocks = part.reshape(grid).repeat(side, axis=1).repeat(side, axis=2)
        corner = (jnp.uint32(0), *(shifts % side))
        words.append(jax.lax.dynamic_slice(blocks, corner, (len(blocks), height, width)))
    return words


def observe(
    belief: Belief,
    displacements: jax.Array,
    differences: jax.Array,
    *,
    prior: jax.Array,
    noise: jax.Array,
) -> Belief:
    """Takes one step of a Kalman filter whose covariance is kept diagonal.

    With displacements U, differences y and covariance P = diag(prior * doubt),

        g <- g + P U' (U P U' + R)^-1 (y - U g).

    Only what the estimate failed to predict moves it, so the known part of the gradient
    adds no noise, and all rivals share one gain.

    Args:
      belief: the belief before these queries.
      displacements: each probe minus the centre, as really queried.
      differences: each probe's margins minus the centre's, probes x rivals.
      prior: each value's prior variance, up to a common factor.
      noise: the variance of a measurement's own error, relative to the signal's.
    """
    count = len(displacements)
    moves = displacements.reshape(count, -1)
    gradients = belief.gradients.reshape(len(belief.gradients), -1)
    with jax.default_matmul_precision("highest"):
        weighted = moves * (prior * belief.doubt).reshape(1, -1)
        gram = weighted @ moves.T
        signal = jnp.trace(gram) / count + 1e-12
        identity = jnp.eye(count, dtype=gram.dtype)
        inverse = linalg.inverse(gram / signal + noise * identity + _SHARED_NOISE) / signal
        gain = inverse @ weighted
        residuals = differences - moves @ gradients.T
        gradients += residuals.T @ gain
    # A block's pixels are measured together, which a diagonal covariance cannot see.
    learned = jnp.sum(gain * moves, axis=0) * cell_size(prior.shape) ** 2
    surprise = jnp.sum(residuals**2) / (jnp.sum(differences**2) + TINY)
    return Belief(
        gradients.reshape(belief.gradients.shape),
        belief.doubt * jnp.clip(1.0 - learned, 0.05, 1.0).reshape(prior.shape),
        jnp.minimum(surprise, 2.0),
    )


def forget(belief: Belief, rate: jax.Array | float) -> Belief:
    """Renews the share `rate` of the variance, since gradients change with the image."""
    return belief._replace(
        gradients=belief.gradients * jnp.sqrt(1.0 - rate),
        doubt=belief.doubt + rate * (1.0 - belief.doubt),
    )
