"""Queries to fool a model within a radius: the painter beside Square Attack.

python -m benchmarks.attack_radius --study=resnet50-linf --photos_dir=PHOTOS

Each attack on each image is saved under --workdir when it ends, and is never run twice.
"""

import functools
import json
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.attack import attack_problems
from benchmarks.attack.attack_peers import Predict
from benchmarks.attack.hub_victims import hub_victim
from benchmarks.attack.referee import Goal, Referee, ours, square
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.models.hub import load_hub_model

FORMAT_VERSION = 1
_SURROGATE = "hf:timm/resnet18.a1_in1k"

Run = dict[str, Any]


class Study(NamedTuple):
    """`first_share` is the area of Square Attack's first squares, as its authors set it."""

    victim: str
    goal: Goal
    num_images: int
    first_share: float


STUDIES = {
    "resnet50-linf": Study("microsoft/resnet-50", Goal("linf", 4 / 255, 500), 40, 0.05),
    "resnet50-l2": Study("microsoft/resnet-50", Goal("l2", 5.0, 500), 40, 0.1),
    "vit-linf": Study("google/vit-base-patch16-224", Goal("linf", 4 / 255, 200), 20, 0.05),
    "cifar10-linf": Study("cifar10", Goal("linf", 8 / 255, 500), 50, 0.3),
    "cifar10-l1": Study("cifar10", Goal("l1", 3.0, 500), 50, 0.8),
}
ATTACKS = ("square", "painter", "hand-set", "surrogate", "useless-surrogate", "other-classes")

_STUDY = flags.DEFINE_multi_enum("study", "resnet50-linf", list(STUDIES), "Victim and radius.")
_ATTACKS = flags.DEFINE_list("attacks", list(ATTACKS[:4]), f"To run, of {', '.join(ATTACKS)}.")
_PHOTOS_DIR = flags.DEFINE_string("photos_dir", None, "Holds images.csv and images/.")
_DATA_DIR = flags.DEFINE_string("data_dir", None, "CIFAR-10's folder; else a download.")
_WORKDIR = flags.DEFINE_string("workdir", "runs/attack-radius", "Keeps every run.")


def make_attack(name: str, study: Study) -> Callable[[Referee, int], Any]:
    """The attack of one row of the table."""
    if name == "square":
        return functools.partial(square, first_share=study.first_share)
    if name in ("painter", "hand-set"):
        optimizer = zo.pretrained("fixed_radius", learned=name == "painter")
        return functools.partial(ours, optimizer=optimizer)
    if name == "useless-surrogate":
        return functools.partial(ours, surrogate=_random_linear_model(study))
    is_cifar = study.victim == "cifar10"
    if is_cifar != (name == "other-classes"):
        raise app.UsageError("ResNet-18 is 'other-classes' on CIFAR-10, and else 'surrogate'.")
    return functools.partial(ours, surrogate=load_hub_model(_SURROGATE))


def _random_linear_model(study: Study) -> Callable[[Any], Any]:
    """Has the victim's classes, and gradients that are noise."""
    classes = 10 if study.victim == "cifar10" else 1000
    weights = np.random.default_rng(0).normal(size=(3072, classes)).astype(np.float32)
    return lambda batch: batch.reshape(len(batch), -1, 3072).mean(axis=1) @ weights / 255


def load_problems(study: Study) -> tuple[Predict, dict[int, tuple[np.ndarray, int]]]:
    """The model, and the first test images that it gets right, by their place among all."""
    if study.victim == "cifar10":
        predict, images, labels, _ = attack_problems.shipped_victim("cifar10", _DATA_DIR.value)
        pixels = np.rint(255 * images).astype(np.uint8)
    elif _PHOTOS_DIR.value:
        predict, pixels, labels = hub_victim(study.victim, _PHOTOS_DIR.value)
    else:
        raise app.UsageError("This study needs --photos_dir.")
    chosen: dict[int, tuple[np.ndarray, int]] = {}
    for index, (image, label) in enumerate(zip(pixels, labels, strict=True)):
        if (
            len(chosen) < study.num_images
            and predict(image[None] / np.float32(255)).argmax() == label
        ):
            chosen[index] = image, int(label)
    return predict, chosen


def scores(runs: list[Run], budget: int) -> np.ndarray:
    """The queries to each success, a failure counting as the budget."""
    return np.array([run["queries"] if run["success"] else budget for run in runs])


def paired_ratio(own: np.ndarray, other: np.ndarray) -> tuple[float, float, float]:
    """The ratio of two means, and its 95% interval by resampling the images."""
    picks = np.random.default_rng(0).integers(len(own), size=(10_000, len(own)))
    low, high = np.percentile(own[picks].mean(axis=1) / other[picks].mean(axis=1), [2.5, 97.5])
    return own.mean() / other.mean(), low, high


def print_table(folder: Path, study: Study) -> None:
    """A row for each attack that has finished all of the study's images."""
    saved = {name: sorted((folder / name).glob("*.json")) for name in ATTACKS}
    table = {
        name: [json.loads(path.read_bytes()) for path in paths]
        for name, paths in saved.items()
        if len(paths) == study.num_images
    }
    budget = study.goal.budget
    print(
        folder.name,
        "fooled by 25 / 100 / all",
        "mean",
        "median",
        "x square",
        "x painter",
        "own time",
        "passes",
        sep=" | ",
    )
    for name, runs in table.items():
        own, fooled = scores(runs, budget), np.array([run["success"] for run in runs])
        shares = " / ".join(f"{np.mean(fooled & (own <= q)):.0%}" for q in (25, 100, budget))
        ratios = [
            "{:.2f} ({:.2f} to {:.2f})".format(*paired_ratio(own, scores(table[other], budget)))
            if other in table and other != name
            else ""
            for other in ("square", "painter")
        ]
        total, in_model = (sum(run[key] for run in runs) for key in ("seconds", "model_seconds"))
        passes = np.mean([run.get("surrogate_passes", 0) for run in runs])
        figures = f"{own.mean():.1f}", f"{np.median(own):g}", *ratios, f"{total / in_model - 1:.1%}"
        print(name, shares, *figures, f"{passes:.0f}", sep=" | ", flush=True)


def run_study(folder: Path, study: Study, names: list[str]) -> None:
    """Runs what the folder does not hold yet."""
    due = [name for name in names if len(list((folder / name).glob("*.json"))) < study.num_images]
    if not due:
        return
    predict, problems = load_problems(study)
    for name in due:
        attack = make_attack(name, study)
        for index, (pixels, label) in problems.items():
            if not (path := folder / name / f"{index}.json").exists():
                run = Referee(predict, pixels, label, study.goal).run(attack, seed=index)
                run["peak_megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
                write_atomically(
                    path, json.dumps({"format_version": FORMAT_VERSION, **run}).encode()
                )


def main(_: list[str]) -> None:
    if unknown := set(_ATTACKS.value) - set(ATTACKS):
        raise app.UsageError(f"There is no attack {unknown.pop()!r}.")
    for name in _STUDY.value:
        run_study(Path(_WORKDIR.value) / name, STUDIES[name], _ATTACKS.value)
        print_table(Path(_WORKDIR.value) / name, STUDIES[name])


if __name__ == "__main__":
    app.run(main)
