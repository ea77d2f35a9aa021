"""What a search has found on one image: its best candidates, and signs of an unusual model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.values import keep_best, namespace

# A model's scores depend a little on the batch, so a query that is barely across the boundary
# may not be when asked alone. Three candidates are kept: the least distorted that clears
# float32's rounding, the least distorted that also clears a share of the clean image's margins
# and any noise, and the one furthest across, or the latest of equals.
NUM_CANDIDATES = 3
_ROUNDING = 2e-6  # Some 16 steps of float32.
_CLEARANCE = 0.02  # Five steps of bfloat16.
_NOISE_CLEARANCE = 3.0  # Times the largest difference seen between two answers for one image.
_RECENCY = 1e-6  # Only breaks ties.
_BATCH_DEPENDENCE = 1e-4  # Of float32 logits, relative to their size, with room to spare.


class Candidates(NamedTuple):
    """One row for each, least distorted first."""

    images: Any  # Unit images.
    distortions: Any  # Infinite until there is one.
    positions: Any  # Among the search's queries.
    logits: Any


class Findings(NamedTuple):
    """The record of a search."""

    candidates: Candidates
    ranks: Any  # What a query must get below to replace each candidate.
    radius: Any  # The least distance of the probes from their centre.
    noise: Any  # As in `Problem`.
    flat_steps: Any = np.int32(0)  # Those in which no probe changed the margin's size.
    unusable: Any = np.int32(0)  # The answers that were NaN, or the same score for all classes.
    has_contradiction: Any = np.False_  # Between the model's scores and its decision.
    is_sorted: Any = np.True_  # Whether every row of scores was.
    least_margin: Any = np.float32(np.inf)
    greatest_margin: Any = np.float32(-np.inf)
    reach: Any = np.float32(0)  # The greatest distortion of a query.


def no_findings(clean: jax.Array, clean_logits: jax.Array, radius: Any, noise: Any) -> Findings:
    never = jnp.full(NUM_CANDIDATES, jnp.inf, jnp.float32)
    images, logits = (jnp.stack([x] * NUM_CANDIDATES) for x in (clean, clean_logits))
    candidates = Candidates(images, never, jnp.zeros(NUM_CANDIDATES, jnp.int32), logits)
    return Findings(candidates, never, radius, noise)


def consider(
    findings: Findings, queries: Candidates, margins: jax.Array, usual: jax.Array, is_exact: Any
) -> tuple[Findings, jax.Array]:
    """Takes in a step's queries, given the least margin of each and the clean image's mean one.

    A margin `is_exact` if its sign is the model's own decision, which needs no clearance.

    Returns:
      The findings, and each query's distortion if it was adversarial, else infinity.
    """
    rounding = _ROUNDING * (jnp.abs(queries.logits.max(axis=1)) + usual)
    is_across = margins < -jnp.where(is_exact, 0, rounding)
    distortions = jnp.where(is_across, queries.distortions, jnp.inf)
    clearance = jnp.maximum(_CLEARANCE * usual, _NOISE_CLEARANCE * findings.noise)
    ranks = [
        distortions,
        jnp.where(margins < -clearance, distortions, jnp.inf),
        jnp.where(distortions < jnp.inf, margins * (1 + _RECENCY * queries.positions), jnp.inf),
    ]
    candidates, least = jax.vmap(keep_best, (0, 0, None, 0))(
        findings.candidates, findings.ranks, queries, jnp.stack(ranks)
    )
    return findings._replace(candidates=candidates, ranks=least), distortions


def discrepancy(logits: Any, again: Any) -> Any:
    """How far two answers for one image differ, or 0 if rounding can explain it."""
    xp = namespace(logits)
    gap = xp.abs(logits - again).max()
    return xp.where(gap > _BATCH_DEPENDENCE * (1 + xp.abs(logits).max()), gap, 0)


def are_sorted(scores: Any) -> Any:
    """Whether all rows fall from left to right, or all rise."""
    left, right = scores[..., :-1], scores[..., 1:]
    return (left >= right).all() | (left <= right).all()
