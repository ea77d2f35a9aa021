"""Queries to fool a model within a radius: our default attacker beside Square Attack.

python -m benchmarks.attack_radius --study=resnet50-linf --photos_dir=PHOTOS

Each attack on each image is saved under --workdir when it ends, and is never run twice.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

from benchmarks.attack import attack_problems
from benchmarks.attack.attack_metrics import ratio_cell, scores
from benchmarks.attack.attack_peers import OUR_ATTACKERS
from benchmarks.attack.referee import Goal, Referee, ours, square
from benchmarks.attack.saved_runs import kept, saved
from zo_l2l_jax.models.hub import load_hub_model

_SURROGATE = "hf:timm/resnet18.a1_in1k"
_NUM_VALIDATION = 12

Run = dict[str, Any]
Attack = Callable[[Referee, int], Any]


class Study(NamedTuple):
    """`first_shares` are areas of Square Attack's first squares, as its authors set them.

    Where they published none for the case, validation images choose among those for others.
    """

    victim: str
    goal: Goal
    num_images: int
    first_shares: tuple[float, ...]
    targeted: bool = False


STUDIES = {
    "resnet50-linf": Study("microsoft/resnet-50", Goal("linf", 4 / 255, 500), 40, (0.05,)),
    "resnet50-l2": Study("microsoft/resnet-50", Goal("l2", 5.0, 500), 40, (0.1,)),
    "vit-linf": Study("google/vit-base-patch16-224", Goal("linf", 4 / 255, 200), 20, (0.05,)),
    "cifar10-linf": Study("cifar10", Goal("linf", 8 / 255, 500), 50, (0.3,)),
    "cifar10-l1": Study("cifar10", Goal("l1", 3.0, 500), 50, (0.8,)),
    "cifar10-targeted": Study("cifar10", Goal("linf", 8 / 255, 1000), 50, (0.3, 0.05, 0.01), True),
}
ATTACKS = ("square", *OUR_ATTACKERS, "top-5", "surrogate", "useless-surrogate", "other-classes")
_RELEASED_NAMES = {"painter": "default"}


def make_attack(name: str, study: Study) -> Attack:
    """The attack of one of our rows."""
    if name in OUR_ATTACKERS:
        return functools.partial(ours, optimizer=OUR_ATTACKERS[name]())
    if name == "top-5":
        return functools.partial(ours, top_k=5)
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


def _other_class(label: int, index: int, classes: int) -> int:
    """Successive images take each of the other classes in turn."""
    return (label + 1 + index % (classes - 1)) % classes


def run_row(
    folder: Path, study: Study, problems: attack_problems.Problems, attack: Attack, count: int
) -> list[Run]:
    """Attacks the first `count` images."""

    def run(index: int) -> Run:
        image, label, target = problems.images[index], int(problems.labels[index]), None
        if study.targeted:
            target = _other_class(label, index, problems.predict(image[None]).shape[1])
        pixels = np.rint(255 * image).astype(np.uint8)
        return Referee(problems.predict, pixels, label, study.goal, target).run(attack, seed=index)

    return [kept(folder / f"{i}.json", functools.partial(run, i)) for i in range(count)]


def run_study(name: str, study: Study, options: Any) -> dict[str, list[Run]]:
    """Runs the attacks that are asked for, and returns them with any that finished earlier."""

    @functools.cache
    def problems(split: str) -> attack_problems.Problems:
        return attack_problems.load(study.victim, split, options.data_dir, options.photos_dir)

    def runs(split: str, row: str, attack: Attack, count: int) -> list[Run]:
        if count > len(problems(split).images):
            raise app.UsageError(f"Give --num_images={len(problems(split).images)} or fewer.")
        folder = Path(options.workdir) / split / name / row
        return run_row(folder, study, problems(split), attack, count)

    def validate(share: float) -> float:
        attack = functools.partial(square, first_share=share)
        found = runs("validation", f"tuning-square-{share}", attack, _NUM_VALIDATION)
        return scores(found, study.goal.budget).mean()

    asked = {_RELEASED_NAMES.get(row, row) for row in options.attacks}
    if unknown := asked - set(ATTACKS):
        raise app.UsageError(f"There is no attack {unknown.pop()!r}.")
    table = {}
    for row in ATTACKS:
        folder = Path(options.workdir) / options.split / name / row
        paths = [folder / f"{index}.json" for index in range(study.num_images)]
        if all(path.exists() for path in paths):
            table[row] = [saved(path) for path in paths]
        elif row == "square" and row in asked:
            shares = study.first_shares
            share = min(shares, key=validate) if len(shares) > 1 else shares[0]
            print(f"Square Attack's first squares cover {share} of the image.")
            attack = functools.partial(square, first_share=share)
            table[row] = runs(options.split, row, attack, study.num_images)
        elif row in asked:
            table[row] = runs(options.split, row, make_attack(row, study), study.num_images)
    return table


def print_table(title: str, table: dict[str, list[Run]], budget: int) -> None:
    """Own time is a share of the model's, over the runs that compiled nothing."""
    columns = "fooled by 25 / 100 / all", "mean", "median", "x square", "x default", "own time"
    print(title, *columns, "passes", "ms a query", "peak MB", sep=" | ")
    for name, runs in table.items():
        own, fooled = scores(runs, budget), np.array([run["success"] for run in runs])
        ratios = [
            ratio_cell(own, scores(table[other], budget)) if other in table.keys() - {name} else ""
            for other in ("square", "default")
        ]
        warm = [run for run in runs if not run["compiled"]]
        print(
            name,
            " / ".join(f"{np.mean(fooled & (own <= q)):.0%}" for q in (25, 100, budget)),
            f"{own.mean():.1f}",
            f"{np.median(own):g}",
            *ratios,
            f"{_total(warm, 'own_seconds') / _total(warm, 'model_seconds'):.1%}" if warm else "",
            f"{_total(runs, 'surrogate_passes') / len(runs):.0f}",
            f"{1000 * _total(runs, 'model_seconds') / _total(runs, 'queries'):.1f}",
            max(run["peak_megabytes"] for run in runs),
            sep=" | ",
            flush=True,
        )


def _total(runs: list[Run], key: str) -> float:
    return sum(run[key] for run in runs)


def main(_: list[str]) -> None:
    options = flags.FLAGS
    for name in options.study:
        study = STUDIES[name]._replace(num_images=options.num_images or STUDIES[name].num_images)
        title = f"{name}, {study.num_images} {options.split} images"
        print_table(title, run_study(name, study, options), study.goal.budget)


if __name__ == "__main__":
    flags.DEFINE_multi_enum("study", "resnet50-linf", list(STUDIES), "Victim and radius.")
    flags.DEFINE_list(
        "attacks",
        "square,painter,hand-set,surrogate",
        f"To run, of {', '.join(ATTACKS)}. 'painter' is another name of 'default'.",
    )
    flags.DEFINE_integer("num_images", None, "Replaces the study's own.", lower_bound=1)
    attack_problems.define_flags("runs/attack-radius")
    app.run(main)
