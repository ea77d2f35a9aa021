"""Decides "robust": a search that found nothing counts only if it could have found something."""

import math
from typing import Any

import numpy as np

from zo_l2l_jax.attacks.search.findings import are_sorted
from zo_l2l_jax.attacks.search.problem import Outcome, Task
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.inputs.domain import Domain

_FEWEST_QUERIES = 20  # The paper's estimate of one gradient takes so many.
_MOST_UNUSABLE_SHARE = 0.1  # A search gets past a stray NaN, but not past a steady loss.
_LEAST_REACH = 0.5  # Of the radius. A working search goes to its surface.
_BOUNCE = 0.02  # The margin of sorted scores falls to this share of its greatest, and never past 0.
CHANCE_OF_SORTED = 1e-4  # Scores that are sorted against these odds are no coincidence.

TOO_FEW_QUERIES = "a search and its checks take at least {} queries. Raise max_queries."
SORTED_SCORES = (
    "the model's scores always came sorted. If they are its top-k scores, their position is no "
    "class: return each row as {class: score}, or as (class, score) pairs. If not, add inputs of "
    "another class."
)
MASKED_GRADIENTS = (
    "The model's gradients are masked: {}. Attacks that use only gradients overrate its "
    "robustness, and so may this one. Raise max_queries, or give a surrogate that is smooth."
)
ONE_SIGN = (
    "the model's one number never changed its sign, so it may be a regression and no logit. Give a "
    "classifier, or set single_score='logit'."
)


def missing_evidence(outcome: Outcome, feedback: str, goal: Goal, domain: Domain) -> str:
    """Why a search without a candidate shows nothing, or "" if the input has withstood it."""
    task, findings, trail, _ = outcome
    if findings.unusable > _MOST_UNUSABLE_SHARE * trail.size:
        return "the model answered many queries with NaN, or with equal scores for all classes."
    if not _has_room(task.sample.image, goal, domain):
        return "no value can change at all. Raise epsilon, or widen what may change."
    if trail.size + task.gradient_steps < _FEWEST_QUERIES:
        return f"the search had fewer than {_FEWEST_QUERIES} queries. Raise max_queries."
    if feedback == "labels":
        if findings.least_margin < 0:  # It has found the boundary, beyond the radius.
            return ""
        if goal.targeted:
            return "the model never answered with the target class. Give starts= of that class."
        return (
            "the model never changed its answer. Check that it gets the values it expects, or give "
            "starts= that it puts in other classes."
        )
    if 2 * findings.flat_steps > len(trail) or findings.least_margin == findings.greatest_margin:
        return (
            "the model's scores hardly ever changed. They may be rounded or saturated: return "
            "float32 logits."
        )
    if goal.epsilon is not None and findings.reach < _LEAST_REACH * goal.epsilon:
        return "no query came near the radius. Raise max_queries, or the optimizer's step size."
    return ""


def shows_masking(task: Task) -> bool:
    """Whether the gradients had their chance, so that a success now speaks against them."""
    return task.gradient_steps >= _FEWEST_QUERIES


def odds_against_sorted(scores: np.ndarray, outcome: Outcome | None = None) -> float:
    """If an input's scores were all sorted, the log of how unlikely that is by chance; else 0."""
    if not are_sorted(scores) or (outcome and not outcome.findings.is_sorted):
        return 0.0
    if outcome and outcome.findings.least_margin < _BOUNCE * outcome.findings.greatest_margin:
        return math.inf
    return math.lgamma(len(scores) + 1)


def _has_room(image: np.ndarray, goal: Goal, domain: Domain) -> bool:
    """Whether any one value can move within the radius.

    On any grid, a move of just over half the radius rounds to one step or more within the radius,
    if there is such a step.
    """
    clean, radius = domain.to_unit(image), goal.epsilon or 2.0
    moved: Any = np.stack([clean + sign * np.float32(0.501 * radius) for sign in (-1, 1)])
    moved = domain.from_unit(np.asarray(domain.restrict(domain.snap(moved), clean)), image)
    changes = np.abs([domain.to_unit(each) - clean for each in moved])
    return bool(np.any((changes > 0) & (changes <= 1.00001 * radius)))
