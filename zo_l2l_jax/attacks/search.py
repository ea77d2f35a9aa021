"""The search on one image, as pure functions that the host loop and the compiled loop share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.attacks import resolution
from zo_l2l_jax.attacks.domain import Domain
from zo_l2l_jax.attacks.scores import to_logits
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.attacker.optimizer import Attacker
from zo_l2l_jax.tasks.attack import START_STD, distortion, margin, rival_margins

# A model's scores depend a little on the batch, so a query that is barely across the boundary
# may not be when asked alone. Three candidates are kept: the least distorted that clears
# float32's rounding, the least distorted that also clears a share of the clean image's margins,
# and the one furthest across.
NUM_CANDIDATES = 3
_ROUNDING = 2e-6
_CLEARANCE = 0.02


class Problem(NamedTuple):
    """One correctly classified image, and what is known of the model there."""

    index: Any
    image: Any  # In the user's form.
    goal: Any  # The class to leave or, in a targeted attack, to reach.
    scores: Any
    are_probabilities: Any
    least_radius: Any = np.float32(0)
    num_steps: Any = np.int32(0)


class Findings(NamedTuple):
    """The best candidates so far, least distorted first, and the steps made."""

    images: Any  # Unit images.
    distortions: Any  # Infinite until there is one.
    positions: Any  # Among the search's queries.
    ranks: Any  # What a query must get below to replace each.
    steps: Any
    flat_steps: Any  # Those in which no probe changed the margin.


class SearchState(NamedTuple):
    optimizer_state: Any
    radius: jax.Array  # The least distance of the probes from their centre.
    findings: Findings


class Batch(NamedTuple):
    """One step's unit images."""

    queries: jax.Array  # What the model is to score.
    points: jax.Array  # What the optimizer asked for, before stretching and rounding.
    gain: jax.Array


@struct.dataclass
class Search:
    """The settings of an attack; see `attack` for their meaning."""

    key: jax.Array
    distortion_weight: float
    stop_at: float
    optimizer: Optimizer = struct.field(pytree_node=False)
    norm: str = struct.field(pytree_node=False)
    targeted: bool = struct.field(pytree_node=False)

    @property
    def is_learned(self) -> bool:
        return isinstance(self.optimizer, Attacker)

    def start(self, domain: Domain, problem: Problem) -> SearchState:
        clean = domain.to_unit(problem.image)
        key = jax.random.fold_in(self.key, problem.index)
        if self.is_learned:
            optimizer_state = self.optimizer.init(key, clean)
        else:
            start_key, key = jax.random.split(key)
            x0 = START_STD * jax.random.normal(start_key, (clean.size,), jnp.float32)
            optimizer_state = self.optimizer.init(key, x0)
        findings = Findings(
            images=jnp.stack([clean] * NUM_CANDIDATES),
            distortions=jnp.full(NUM_CANDIDATES, jnp.inf, jnp.float32),
            positions=jnp.zeros(NUM_CANDIDATES, jnp.int32),
            ranks=jnp.full(NUM_CANDIDATES, jnp.inf, jnp.float32),
            steps=jnp.int32(0),
            flat_steps=jnp.int32(0),
        )
        return SearchState(optimizer_state, problem.least_radius, findings)

    def ask(
        self, domain: Domain, problem: Problem, state: SearchState
    ) -> tuple[Batch, SearchState]:
        clean = domain.to_unit(problem.image)[None]
        points, optimizer_state = self.optimizer.ask(state.optimizer_state)
        if not self.is_learned:
            points = clean + points.reshape(-1, *clean.shape[1:])
        # Even an optimizer that has diverged sends the model only valid images.
        points = jnp.where(jnp.isfinite(points), points, clean).astype(jnp.float32)
        stretched, gain = resolution.stretch(points, state.radius)
        batch = Batch(domain.snap(stretched), points, gain)
        return batch, state._replace(optimizer_state=optimizer_state)

    def tell(
        self, domain: Domain, problem: Problem, state: SearchState, batch: Batch, scores: jax.Array
    ) -> tuple[SearchState, jax.Array]:
        """Takes the scores of `batch.queries`.

        Returns:
          The next state, and each query's distortion if it was adversarial, else infinity.
        """
        clean = domain.to_unit(problem.image)
        logits = to_logits(scores, problem.are_probabilities)
        margins = self._margins(logits, problem.goal)
        clean_logits = to_logits(problem.scores[None], problem.are_probabilities)
        clean_margins = self._margins(clean_logits, problem.goal)

        least, usual = margins.min(axis=1), clean_margins.mean()
        rounding = _ROUNDING * (jnp.abs(logits.max(axis=1)) + usual)
        distortions = distortion(batch.queries, clean, self.norm)
        distortions = jnp.where(least < -rounding, distortions, jnp.inf)
        ranks = [
            distortions,
            jnp.where(least < -_CLEARANCE * usual, distortions, jnp.inf),
            jnp.where(least < -rounding, least, jnp.inf),
        ]
        findings = _record(state.findings, batch.queries, distortions, jnp.stack(ranks))
        unchanged = jnp.mean(least[1:] == least[0], dtype=jnp.float32)
        findings = findings._replace(flat_steps=findings.flat_steps + jnp.int32(unchanged == 1))

        # A query that the model answers with NaN teaches nothing.
        centre = jnp.where(jnp.isnan(margins[:1]), clean_margins, margins[:1])
        margins = resolution.shrink(jnp.where(jnp.isnan(margins), centre, margins), batch.gain)
        feedback = margins if self.is_learned else self._losses(margins, batch.points, clean)
        optimizer_state = self.optimizer.tell(state.optimizer_state, feedback)

        used = batch.gain * resolution.probe_radius(batch.points)
        radius = resolution.adapt_radius(state.radius, used, unchanged)
        radius = jnp.maximum(radius, problem.least_radius)
        return SearchState(optimizer_state, radius, findings), distortions

    def is_running(self, problem: Problem, findings: Findings) -> Any:
        least = findings.distortions[0]
        is_good_enough = (least < float("inf")) & (least <= self.stop_at)
        return (findings.steps < problem.num_steps) & ~is_good_enough

    def _margins(self, logits: jax.Array, goal: jax.Array) -> jax.Array:
        return -margin(logits, goal)[:, None] if self.targeted else rival_margins(logits, goal)

    def _losses(self, margins: jax.Array, points: jax.Array, clean: jax.Array) -> jax.Array:
        """The paper's objective. Its distortion term is known, so it needs no rounded query."""
        distortions = distortion(jnp.clip(points, 0, 1), clean, self.norm)
        return jnp.maximum(margins.min(axis=1), 0) + self.distortion_weight * distortions


def _record(
    findings: Findings, queries: jax.Array, distortions: jax.Array, ranks: jax.Array
) -> Findings:
    """Counts a step; `ranks` rates its queries, in one row for each candidate."""
    rows, least = ranks.argmin(axis=1).astype(jnp.int32), ranks.min(axis=1)
    better = least < findings.ranks
    return findings._replace(
        images=jnp.where(better.reshape(-1, 1, 1, 1), queries[rows], findings.images),
        distortions=jnp.where(better, distortions[rows], findings.distortions),
        positions=jnp.where(better, findings.steps * len(queries) + rows, findings.positions),
        ranks=jnp.where(better, least, findings.ranks),
        steps=findings.steps + 1,
    )
