"""Chooses the searches of an attack, from the user's wishes and from what the model tells."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax

from zo_l2l_jax.attacks.examiner import Examiner
from zo_l2l_jax.attacks.feedback import FEEDBACK
from zo_l2l_jax.attacks.goal import Goal, check_epsilon
from zo_l2l_jax.attacks.guidance import GuidedAttack, GuidedRunner
from zo_l2l_jax.attacks.job import Attack
from zo_l2l_jax.attacks.label_examiner import LabelExaminer
from zo_l2l_jax.attacks.readings import Columns, Ranks
from zo_l2l_jax.attacks.runners import CompiledRunner, HostRunner
from zo_l2l_jax.attacks.subject import Subject
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import Norm, norm_named
from zo_l2l_jax.core.optimizer import Needs, Optimizer, check_pairing
from zo_l2l_jax.models.surrogate import Surrogate
from zo_l2l_jax.pretrained.loader import pretrained

_EXAMINERS = {"scores": Examiner, "labels": LabelExaminer}
KINDS_OF_FEEDBACK = tuple(_EXAMINERS)


class Search(NamedTuple):
    """One optimizer, ready to be run on any case."""

    examiner: Examiner
    runner: CompiledRunner | HostRunner


@dataclasses.dataclass(frozen=True)
class Wishes:
    """The arguments of `attack` that shape its searches."""

    max_queries: int
    optimizer: Optimizer | None
    feedback: str | None
    norm: str | None
    epsilon: float | None
    surrogate: Any
    stop_at: float | None
    distortion_weight: float
    seed: int
    chunk_size: int | None

    def __post_init__(self) -> None:
        if self.feedback not in (None, *KINDS_OF_FEEDBACK):
            raise InputError(f"feedback is {self.feedback!r}. Use 'scores' or 'labels'.")
        if self.optimizer is not None:
            examples = "zo.pretrained('attack') or zo.zo_adam(0.01)"
            check_pairing(self.optimizer, "attack", tuple(FEEDBACK), examples)
        if self.feedback not in (None, self.asked):
            raise InputError(
                f"feedback is {self.feedback!r}, but this optimizer or surrogate works with "
                f"{self.asked}. Leave out one of them."
            )
        _check_needs(self._optimizer_for("scores").needs, self.epsilon, self.surrogate)
        self.norm_for("scores")

    @property
    def asked(self) -> str | None:
        """The kind of feedback that the arguments call for, if they do."""
        if self.optimizer is not None:
            return FEEDBACK[self.optimizer.needs.feedback].uses
        return self.feedback if self.surrogate is None else "scores"

    def norm_for(self, feedback: str) -> Norm:
        own = None if self.optimizer is None else self.optimizer.options.norm
        usual = norm_named("l2" if feedback == "labels" else "l1")
        norm = (own or usual) if self.norm is None else norm_named(self.norm)
        if own is not None and own.name != norm.name:
            raise InputError(
                f"norm is {self.norm!r}, but the optimizer was made for {own.name!r}. Give the "
                "norm only once."
            )
        return norm

    def goal(self, feedback: str, subject: Subject, *, targeted: bool) -> Goal:
        norm = self.norm_for(feedback)
        if self.epsilon is not None:
            check_epsilon(self.epsilon, norm, subject.domain)
        return Goal(
            key=jax.random.key(self.seed),
            norm=norm,
            epsilon=None if self.epsilon is None else float(self.epsilon),
            stop_at=float(self.stop_at or 0) if self.epsilon is None else math.inf,
            distortion_weight=float(self.distortion_weight),
            targeted=targeted,
            levels=subject.domain.levels,
            reading=Columns() if subject.model.vocabulary is None else Ranks(),
        )

    def search(self, feedback: str, goal: Goal, subject: Subject) -> Search:
        model, domain = subject.model, subject.domain
        job = Attack(self._optimizer_for(feedback, subject.has_features), goal, domain)
        runner: CompiledRunner | HostRunner
        if self.surrogate is not None:
            job = GuidedAttack(job.given, goal, domain)
            guide = Surrogate(self.surrogate, subject.given, domain, subject.preprocess)
            runner = GuidedRunner(job, model, self.chunk_size, guide)
        elif model.compiled:
            runner = CompiledRunner(job, model, self.chunk_size, len(subject.images))
        else:
            runner = HostRunner(job, model, self.chunk_size)
        return Search(_EXAMINERS[feedback](job, model, self.max_queries, runner.step_cost), runner)

    def _optimizer_for(self, feedback: str, has_features: bool = False) -> Optimizer:
        if self.optimizer is not None:
            return self.optimizer
        if feedback == "labels":
            return _shipped("tabular" if has_features else "boundary_walk")
        return _shipped("min_distortion" if self.epsilon is None else "fixed_radius")


_shipped = functools.cache(pretrained)


def _check_needs(needs: Needs, epsilon: float | None, surrogate: Any) -> None:
    if epsilon is None and (needs.radius or surrogate is not None):
        what = "This optimizer" if needs.radius else "A surrogate"
        raise InputError(f"{what} works within a given radius. Set epsilon=, such as 4 / 255.")
    if surrogate is not None and not needs.takes_gradients:
        raise InputError(
            "This optimizer cannot use a surrogate. Leave out optimizer= or surrogate=."
        )
