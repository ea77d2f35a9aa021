"""A run's totals, and what they do and do not show."""

import collections
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import zo_l2l_jax
from zo_l2l_jax.attacks.robustness import Robustness, grounds
from zo_l2l_jax.attacks.setup.gradients import is_the_model
from zo_l2l_jax.attacks.setup.options import CUSTOM
from zo_l2l_jax.cli.options import norm_in_words, size_in_words, typed_radii
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.source import Source

_STATUSES = ("success", "failure", "inconclusive", "misclassified", "is_target", "unfinished")
_WITHOUT_RADIUS = {
    "robust_accuracy": math.nan,
    "robust_accuracy_range": None,
    "robust_accuracy_interval": None,
}


def summarize(records: Collection[Record], count: int, config: ConfigDict) -> dict[str, Any]:
    """The `summary` of `results.json`, from the finished `records` of `count` inputs."""
    attacked = [record for record in records if record.was_attacked]
    statuses = [record.status for record in records] + ["unfinished"] * (count - len(records))
    counts = {status: statuses.count(status) for status in _STATUSES}
    used = {record.feedback for record in attacked or records}
    passes = sum(record.surrogate_passes for record in records)
    curve = [
        {"epsilon": point.epsilon} | {name: getattr(point, name) for name in _WITHOUT_RADIUS}
        for point in _curve(records, count, config)
    ]
    return {
        "feedback": used.pop() if len(used) == 1 else "both",
        "images": count,
        "attacked": len(attacked),
        **counts,
        "clean_accuracy": (len(records) - counts["misclassified"]) / len(records),
        **{name: curve[-1][name] if curve else none for name, none in _WITHOUT_RADIUS.items()},
        "curve": curve,
        "rests_on": grounds(passes, is_the_model(config.surrogate, config.model)),
        "gradients_are_masked": any(record.gradients_are_masked for record in records),
        "attacker": _attacker(attacked, config),
        "from_other_releases": _from_other_releases(records),
        "success_rate": counts["success"] / len(attacked) if attacked else math.nan,
        "median_distortion": _median([record.distortion for record in attacked]),
        "median_first_success": _median([record.first_success for record in attacked]),
        "queries": sum(record.queries for record in records),
        "surrogate_passes": passes,
    }


def caveats(records: Collection[Record], source: Source) -> Iterator[str]:
    """What keeps the totals from being taken at face value."""
    count, nouns = len(source.names), f"{source.noun}(s)"
    if len(records) < count:
        yield f"Partial: {len(records)} of {count} {nouns} are finished. The same command resumes."
    if number := _from_other_releases(records):
        yield (
            f"Another release attacked {number} of {count} {nouns}, and may have been weaker. "
            "--overwrite attacks them again."
        )
    reasons = collections.Counter(
        reason
        for record in records
        for reason in dict.fromkeys(
            why for state, why in record.verdicts if state == "inconclusive"
        )
    )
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
    for point in summary["curve"]:
        (low, high), (least, most) = (
            point["robust_accuracy_range"],
            point["robust_accuracy_interval"],
        )
        share = f"{low:.1%}" if low == high else f"unknown, between {low:.1%} and {high:.1%}"
        threat = f"{norm_in_words(config.norm)} {size_in_words(point['epsilon'], config)}"
        yield f"Robust accuracy: {share} within {threat} (95% interval {least:.1%} to {most:.1%})."
    each = source.noun + " and radius" * (len(summary["curve"]) > 1)
    yield (
        f"This rests on {summary['rests_on']}, with at most {config.max_queries:,} queries for "
        f"each {each}."
    )
    if summary["gradients_are_masked"]:
        yield "The gradients are masked, so this is no white-box figure."


def _curve(records: Collection[Record], count: int, config: ConfigDict) -> Iterator[Robustness]:
    unfinished = [("unfinished", "")] * (count - len(records))
    for i, radius in enumerate(sorted(typed_radii(config))):
        verdicts = [record.verdicts[i] for record in records] + unfinished
        yield Robustness(radius, *map(np.array, zip(*verdicts, strict=True)))


def _attacker(attacked: list[Record], config: ConfigDict) -> str:
    """From the records, since the default of the release that began the run may be another."""
    names = (name for record in attacked for name in record.attacker.split(", "))
    spelled = {CUSTOM: config.optimizer, "": "not recorded (an earlier release)"}
    return ", ".join(spelled.get(name, name) for name in dict.fromkeys(names))


def _from_other_releases(records: Collection[Record]) -> int:
    return sum(each.was_attacked and each.release != zo_l2l_jax.__version__ for each in records)


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan
