"""Where the attacker's knowledge comes from: sign patterns and a Kalman filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.attacker_geometry import TINY, cell_size

NUM_PROBES = 20  # At most 32: the bits of one random word are a value's signs.

# Each pattern's block side in cells, and whether all channels share its signs.
PATTERNS = ((1, False), (1, True), (2, False), (3, True))


class Belief(NamedTuple):
    """What is known about the gradients of the margins.

    Attributes:
        gradients: The estimate for each rival class, rivals x C x H x W.
        doubt: The share of each value's prior variance that is left, C x H x W.
        surprise: The share of the last measurements that the estimate did not predict.
    """

    gradients: jax.Array
    doubt: jax.Array
    surprise: jax.Array


def draw_directions(key: jax.Array, amplitudes: jax.Array) -> jax.Array:
    """Returns NUM_PROBES sums of random sign patterns, weighted by `amplitudes`.

    Args:
        key: A PRNG key.
        amplitudes: One C x H x W map for each of `PATTERNS`.
    """
    _, channels, height, width = amplitudes.shape
    bits = jnp.arange(NUM_PROBES, dtype=jnp.uint32).reshape(-1, 1, 1, 1)
    directions = jnp.zeros((), amplitudes.dtype)
    # One draw for all patterns compiles much faster than one each. The spare row and
    # column cover the blocks that a shift brings in, and supply the shift itself.
    cell = cell_size(amplitudes.shape)
    grid = (len(PATTERNS), channels, height // cell + 3, width // cell + 3)
    words = jax.random.bits(key, grid, jnp.uint32)
    for word, amplitude, (cells, shared) in zip(words, amplitudes, PATTERNS, strict=True):
        side = cells * cell
        top, left = (word[0, -1, -2:] % side).astype(int)
        blocks = word[: 1 if shared else channels, : height // side + 2, : width // side + 2]
        blocks = blocks.repeat(side, axis=1).repeat(side, axis=2)
        blocks = jax.lax.dynamic_slice_in_dim(blocks, top, height, axis=1)
        blocks = jax.lax.dynamic_slice_in_dim(blocks, left, width, axis=2)
        positive = (blocks[None] >> bits) & 1 == 1
        directions += jnp.where(positive, amplitude[None], -amplitude[None])
    return directions


def observe(
    belief: Belief,
    displacements: jax.Array,
    differences: jax.Array,
    *,
    prior: jax.Array,
    noise: jax.Array,
    curvature: float | jax.Array,
) -> Belief:
    """Takes one step of a Kalman filter whose covariance is kept diagonal.

    With displacements U, differences y and covariance P = diag(prior * doubt),

        g <- g + P U' (U P U' + R)^-1 (y - U g).

    Only what the estimate failed to predict moves it, so the known part of the gradient
    adds no noise, and all rivals share one gain.

    Args:
        belief: The belief before these queries.
        displacements: Each probe minus the centre, as really queried.
        differences: Each probe's margins minus the centre's, probes x rivals.
        prior: Each value's prior variance, up to a common factor.
        noise: The variance of a measurement's own error, relative to the signal's.
        curvature: Likewise for the error that all probes share, as they lie equally far
            from the centre.
    """
    count = len(displacements)
    moves = displacements.reshape(count, -1)
    gradients = belief.gradients.reshape(len(belief.gradients), -1)
    with jax.default_matmul_precision("highest"):
        weighted = moves * (prior * belief.doubt).reshape(1, -1)
        gram = weighted @ moves.T
        signal = jnp.trace(gram) / count + 1e-12
        identity = jnp.eye(count, dtype=gram.dtype)
        inverse = _invert(gram / signal + noise * identity + curvature) / signal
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


def _invert(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.inv(matrix)


def forget(belief: Belief, rate: jax.Array | float) -> Belief:
    """Renews the share `rate` of the variance, since gradients change with the image."""
    return belief._replace(
        gradients=belief.gradients * jnp.sqrt(1.0 - rate),
        doubt=belief.doubt + rate * (1.0 - belief.doubt),
    )
