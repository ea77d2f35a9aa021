"""A run's totals, and what they do and do not show."""

import collections
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.attacks.robustness import Robustness
from zo_l2l_jax.cli.options import norm_in_words, size_in_words, threat_in_words
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.source import Source

_STATUSES = ("success", "failure", "inconclusive", "misclassified", "is_target", "unfinished")


def summarize(records: Collection[Record], count: int, epsilon: float | None) -> dict[str, Any]:
    """The `summary` of `results.json`, from the finished `records` of `count` inputs."""
    attacked = [record for record in records if record.was_attacked]
    statuses = [record.status for record in records] + ["unfinished"] * (count - len(records))
    counts = {status: statuses.count(status) for status in _STATUSES}
    used = {record.feedback for record in attacked or records}
    low, high = Robustness(epsilon, np.array(statuses), np.empty(0)).robust_accuracy_range
    return {
        "feedback": used.pop() if len(used) == 1 else "both",
        "images": count,
        "attacked": len(attacked),
        **counts,
        "clean_accuracy": (len(records) - counts["misclassified"]) / len(records),
        "robust_accuracy": low if low == high and epsilon is not None else math.nan,
        "robust_accuracy_range": None if epsilon is None else [low, high],
        "success_rate": counts["success"] / len(attacked) if attacked else math.nan,
        "median_distortion": _median([record.distortion for record in attacked]),
        "median_first_success": _median([record.first_success for record in attacked]),
        "queries": sum(record.queries for record in records),
        "surrogate_passes": sum(record.surrogate_passes for record in records),
    }


def caveats(records: Collection[Record], source: Source) -> Iterator[str]:
    """What keeps the totals from being taken at face value."""
    count, nouns = len(source.names), f"{source.noun}(s)"
    if len(records) < count:
        yield f"Partial: {len(records)} of {count} {nouns} are finished. The same command resumes."
    reasons = collections.Counter(r.reason for r in records if r.status == "inconclusive")
    for reason, number in reasons.items():
        yield f"Inconclusive on {number} of {count} {nouns}: {reason}"
    wrong = [r for r in records if r.status == "misclassified" and isinstance(r.label, int)]
    if sum(r.label - 1 == r.prediction for r in wrong) > max(2, len(records) / 2):
        yield "Most labels are the model's class plus 1. Count the classes from 0."


def in_words(summary: dict[str, Any], source: Source, config: ConfigDict) -> Iterator[str]:
    used = summary["feedback"].replace("both", "scores and labels")
    fooled = f"{summary['success']} of {summary['attacked']} {source.noun}(s)"
    yield f"Fooled the model on {fooled}, by its {used}."
    if math.isfinite(median := summary["median_distortion"]):
        yield (
            f"Median {norm_in_words(config.norm)} distortion {size_in_words(median, config)}; "
            f"median first success at query {summary['median_first_success']:.0f}."
        )
    if summary["misclassified"]:
        yield f"Not attacked: {summary['misclassified']} misclassified from the start."
    if summary["is_target"]:
        yield f"Not attacked: {summary['is_target']} of the target class."
    if summary["surrogate_passes"]:
        yield f"The surrogate made {summary['surrogate_passes']:,} passes, which are no queries."
    basis = "" if source.has_labels else ", since the labels are the model's own"
    so_far = " so far" if summary["unfinished"] else ""
    yield f"Clean accuracy{so_far}: {summary['clean_accuracy']:.1%}{basis}."
    if config.epsilon is None:
        yield "A robust accuracy needs a radius: set --norm and --epsilon."
        return
    low, high = summary["robust_accuracy_range"]
    share = f"{low:.1%}" if low == high else f"unknown, between {low:.1%} and {high:.1%}"
    yield (
        f"Robust accuracy: {share} within {threat_in_words(config)}, after at most "
        f"{config.max_queries:,} queries for each {source.noun}."
    )


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan
