"""The search on one image, as a job for the shared step and loops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.attacks.search import findings as found
from zo_l2l_jax.attacks.search import resolution
from zo_l2l_jax.attacks.search.feedback import FEEDBACK, Margins
from zo_l2l_jax.attacks.search.problem import Problem
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.core.compilation import Traced
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import AttackedInput, Options
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models.scores import to_logits
from zo_l2l_jax.tasks.attack import distortion

_OVERRULED_MARGIN = 1e-3  # In logits: nearer to the boundary than nearly any margin of the scores.


class Batch(NamedTuple):
    """One step's unit images."""

    queries: jax.Array  # What the model is to score.
    points: jax.Array  # What the optimizer asked for, before stretching and rounding.
    gain: jax.Array
    request: Any = None  # For a surrogate's gradient.


@struct.dataclass
class AttackJob(Job):
    """Is answered with scores, keeps `Findings`, and reports each adversarial query's distortion.

    Without a `problem` it describes the attack on any image. `model` is for the compiled loop.
    """

    given: Optimizer = struct.field(pytree_node=False)
    goal: Goal
    domain: Domain
    problem: Problem = None  # type: ignore[assignment]
    model: Traced = None  # type: ignore[assignment]

    @property
    def optimizer(self) -> Optimizer:
        return self.given.under(self.feedback.options(self.options, self.problem, self.domain))

    @property
    def options(self) -> Options:
        goal = self.goal
        return Options(
            norm=goal.norm, epsilon=goal.epsilon, levels=goal.levels or 0, attacked=self.attacked
        )

    @property
    def attacked(self) -> AttackedInput:
        top = self.domain.to_unit(self.domain.high)
        return AttackedInput((jnp.zeros_like(top), top), self._clean_margins[0])

    @property
    def feedback(self) -> Margins:
        return FEEDBACK[self.given.needs.feedback]

    @property
    def _clean(self) -> jax.Array:
        return self.domain.to_unit(self.problem.image)

    @property
    def _clean_logits(self) -> jax.Array:
        return to_logits(self.problem.scores[None], self.problem.are_probabilities)

    @property
    def _clean_margins(self) -> jax.Array:
        return _overrule(self.goal.margins(self._clean_logits, self.problem.column), False)[0]

    def on(self, problem: Problem) -> "AttackJob":
        return type(self)(self.given, self.goal, self.domain, problem, self.model)

    def start(self) -> Run:
        clean, problem = self._clean, self.problem
        key = jax.random.fold_in(self.goal.key, problem.index)
        findings = found.no_findings(
            clean, self._clean_logits[0], problem.least_radius, problem.noise
        )
        return Run(self.optimizer.init(*self.feedback.start(key, clean)), findings)

    def pose(self, run: Run, points: jax.Array) -> Batch:
        clean = self._clean
        points = self.feedback.images(self.goal, points, clean)
        # Even an optimizer that has diverged sends the model only valid images.
        points = jnp.where(jnp.isfinite(points), points, clean[None]).astype(jnp.float32)
        stretched, gain = resolution.stretch(points, run.record.radius)
        queries = self.domain.snap(stretched)
        if self.given.needs.radius and not self.goal.levels:
            # The optimizer knows only an even grid. Any other must not take it out of the ball.
            is_inside = self.goal.distortions(queries, clean)[:, None, None, None] < jnp.inf
            queries = jnp.where(is_inside, queries, self.domain.snap_towards(points, clean))
        return Batch(self.domain.restrict_to_ball(queries, clean, self.goal.threat), points, gain)

    def answer(self, run: Run, batch: Batch) -> jax.Array:
        return self.model(self.domain.from_unit(batch.queries, self.problem.image))

    def judge(
        self, run: Run, batch: Batch, answers: jax.Array
    ) -> tuple[jax.Array, found.Findings, jax.Array]:
        clean, clean_margins, count = self._clean, self._clean_margins, len(answers)
        scores = self.goal.format.scores(answers, self.problem.aim)
        logits = to_logits(scores, self.problem.are_probabilities)
        margins = self.goal.margins(logits, self.problem.column)
        findings, is_overruled = run.record, jnp.array(False)
        if (is_aim := self.goal.format.chooses(answers, self.problem.aim)) is not None:
            is_tie = margins.min(axis=1) == 0
            margins, is_overruled = _overrule(margins, is_aim == self.goal.targeted)
            is_new = jnp.any(is_overruled & ~is_tie)
            findings = findings._replace(has_contradiction=findings.has_contradiction | is_new)
        least = margins.min(axis=1)

        positions = run.steps * count + jnp.arange(count, dtype=jnp.int32)
        distortions = self.goal.distortions(batch.queries, clean)
        findings, distortions = found.consider(
            self._watching_the_model(findings, batch, logits, least),
            found.Candidates(batch.queries, distortions, positions, logits),
            least,
            clean_margins.mean(),
            is_overruled,
        )

        # A query that the model answers with NaN teaches nothing.
        centre = jnp.where(jnp.isnan(margins[:1]), clean_margins, margins[:1])
        margins = resolution.shrink(jnp.where(jnp.isnan(margins), centre, margins), batch.gain)
        return self.feedback.told(self.goal, margins, batch.points, clean), findings, distortions

    def is_running(self, run: Run) -> jax.Array:
        distortions, is_noisy = run.record.candidates.distortions, run.record.noise > 0
        least = jnp.where(is_noisy, distortions[1], distortions[0])
        is_good_enough = (least < jnp.inf) & (least <= self.goal.stop_at)
        limit = jnp.where(is_noisy, self.problem.cautious_steps, self.problem.num_steps)
        return (
            (run.steps < limit)
            & ~is_good_enough
            & ~self.problem.needs_labels(run.steps, run.record)
        )

    def _watching_the_model(
        self, findings: found.Findings, batch: Batch, logits: jax.Array, least: jax.Array
    ) -> found.Findings:
        """Notes whether its scores are rounded, random, sorted or missing."""
        clean_least = self._clean_margins.min()
        is_same = least[1:] == least[0] if len(least) > 1 else least == clean_least
        unchanged = jnp.mean(is_same, dtype=jnp.float32)
        # A sign alone says no more than a label.
        is_flat = jnp.all(abs(least) == abs(least[0] if len(least) > 1 else clean_least))
        used = batch.gain * resolution.probe_radius(batch.points)
        radius = resolution.adapt_radius(findings.radius, used, unchanged)
        # Most searches begin at the clean image, which repeats a query at no cost.
        is_repeat = jnp.all(jnp.abs(batch.queries[0] - self._clean) < 1e-7)
        can_take_care = self.problem.cautious_steps < self.problem.num_steps
        noise = jnp.where(
            is_repeat & can_take_care, found.discrepancy(logits[0], self._clean_logits[0]), 0
        )
        is_unusable = jnp.isnan(least) | jnp.all(logits == logits[:, :1], axis=1)
        reach = distortion(batch.queries, self._clean, self.goal.norm).max()
        return findings._replace(
            radius=jnp.maximum(radius, self.problem.least_radius),
            flat_steps=findings.flat_steps + jnp.int32(is_flat),
            unusable=findings.unusable + jnp.sum(is_unusable, dtype=jnp.int32),
            reach=jnp.maximum(findings.reach, reach),
            noise=jnp.maximum(findings.noise, noise),
            is_sorted=findings.is_sorted & found.are_sorted(logits),
            least_margin=jnp.fmin(findings.least_margin, least.min()),
            greatest_margin=jnp.fmax(findings.greatest_margin, least.max()),
        )


def _overrule(margins: jax.Array, is_fooled: Any) -> tuple[jax.Array, jax.Array]:
    """Gives margins the sign of the model's own decision. Also returns where they had the other.

    Those lie just on their side of 0 and keep their order, so a search can go on following them.
    """
    least = margins.min(axis=1)
    is_overruled = jnp.where(is_fooled, least >= 0, least < 0)
    signed = jnp.where(is_fooled, -1, 1) * _OVERRULED_MARGIN / (1 + jnp.abs(least))
    return jnp.where(is_overruled[:, None], signed[:, None], margins), is_overruled
