"""Robust accuracy: our attackers beside Square Attack and APGD, mostly on defended victims.

python -m benchmarks.attack_robustness --study=mnist-linf

APGD takes the split's images in order, a batch at a time, until it has broken --num_broken. The
row "self", our attack with the model's own gradients, takes that whole range too. The attacks by
queries take every image that APGD broke, and the first --num_survivors that it did not.
Each batch is saved under --workdir, and is never run twice.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.attack import attack_peers as peers
from benchmarks.attack import attack_problems
from benchmarks.attack.attack_metrics import distortions, is_within, ratio_cell, scores
from benchmarks.attack.attack_white_box import apgd
from benchmarks.attack.hub_victims import load_photos
from benchmarks.attack.referee import Goal
from benchmarks.attack.saved_runs import kept
from zo_l2l_jax.models.hub import load_hub_model
from zo_l2l_jax.victims import load_victim

Run = dict[str, Any]
Row = dict[int, Run]  # By the image's index in its split.
Attack = Callable[[np.ndarray], list[Run]]  # From indices to a run for each.

ATTACKS = ("square", *peers.OUR_ATTACKERS, "self")
_SELF_BUDGET = 200


class Study(NamedTuple):
    """`victim` is a data set, whose defended victim is attacked, or a hub model.

    `first_test_image` passes over images on which an earlier design was tested.
    """

    victim: str
    goal: Goal
    attacks: tuple[str, ...] = ATTACKS
    batch_size: int = 50
    first_test_image: int = 0


STUDIES = {
    "mnist-linf": Study("mnist", Goal("linf", 0.3, 1000)),
    "mnist-l2": Study("mnist", Goal("l2", 2.0, 1000), first_test_image=500),
    "cifar10-linf": Study("cifar10", Goal("linf", 8 / 255, 1000)),
    "cifar10-l2": Study("cifar10", Goal("l2", 0.5, 1000), first_test_image=500),
    "resnet50-linf": Study("microsoft/resnet-50", Goal("linf", 4 / 255, 1000), ("self",), 1),
}
# The areas of Square Attack's first squares in AutoAttack, and in its authors' own code.
_FIRST_SHARES = {"linf": (0.8, 0.3), "l2": (0.8, 0.1)}


class Material(NamedTuple):
    """One model in three forms, and a split's NHWC images in [0, 1], also the misclassified."""

    model: Any  # For `zo.attack`.
    network: Any  # For APGD, in PyTorch.
    predict: peers.Predict  # For Square Attack, and to judge them all.
    images: Any
    labels: np.ndarray


def load_material(
    study: Study, split: str, data_dir: str | None, photos_dir: str | None
) -> Material:
    import torch

    from benchmarks.attack.torch_victim import TorchVictim

    if "/" in study.victim:
        model = load_hub_model(f"hf:{study.victim}")
        pixels, labels = load_photos(model, photos_dir, split)
        images = pixels / np.float32(255)
        return Material(model, model, lambda x: model(torch.tensor(x)).numpy(), images, labels)
    victim = load_victim(f"{study.victim}_defended{'_validation' * (split == 'validation')}")
    pixels, labels = attack_problems.load_split(study.victim, split, data_dir)
    if split == "test":
        pixels, labels = pixels[study.first_test_image :], labels[study.first_test_image :]
    predict = functools.partial(attack_problems.predict, victim)
    # Given JAX arrays, `zo.attack` compiles its search.
    images = jnp.asarray(pixels / np.float32(255))
    return Material(victim, TorchVictim(victim), predict, images, labels)


class Comparison:
    """One study on one split.

    Attributes:
      count: the images in the range, the misclassified included.
      white_box: APGD's runs on those that the victim gets right.
      broken, survivors: the indices of those that it broke, and of the others.
    """

    def __init__(self, folder: Path, study: Study, material: Material, num_broken: int) -> None:
        self.folder, self.study, self.material = folder, study, material
        self.images = np.asarray(material.images)
        self.white_box: Row = {}
        self.count = 0
        for batch in self._batches(range(len(self.images))):
            self.count += len(batch)
            is_right = ~self._is_wrong(self.images[batch], batch)
            self.white_box |= self.row("apgd", self.apgd, batch[is_right])
            if len(fooled(self.white_box)) >= num_broken:
                break
        self.broken = fooled(self.white_box)
        self.survivors = sorted(self.white_box.keys() - self.broken)

    def row(self, name: str, attack: Attack, indices: Iterable[int]) -> Row:
        """Runs the batches that are not saved yet."""

        def timed(batch: np.ndarray) -> list[Run]:
            started = time.process_time()
            runs = attack(batch)
            seconds = (time.process_time() - started) / len(batch)
            return [{**run, "seconds": seconds} for run in runs]

        row: Row = {}
        for batch in self._batches(indices):
            runs = kept(self._path(name, batch), functools.partial(timed, batch))
            row.update(zip(batch.tolist(), runs, strict=True))
        return row

    def has_finished(self, name: str, indices: Iterable[int]) -> bool:
        return all(self._path(name, batch).exists() for batch in self._batches(indices))

    def apgd(self, batch: np.ndarray) -> list[Run]:
        norm, epsilon, _ = self.study.goal
        network, labels = self.material.network, self.material.labels[batch]
        found = apgd(network, self.images[batch], labels, norm, epsilon, seed=int(batch[0]))
        return [{"success": success} for success in self._judge(found, batch)]

    def square(self, batch: np.ndarray, **settings: Any) -> list[Run]:
        norm, epsilon, budget = self.study.goal
        labels = self.material.labels[batch]
        meter = peers.Meter(self.material.predict, self.images[batch], labels, norm, budget)
        peers.square(meter, int(batch[0]), radius=epsilon, **settings)
        hits = is_within(meter.found, epsilon)
        return [
            {
                "success": bool(each.any()),
                "queries": int(each.argmax() + 1 if each.any() else budget),
            }
            for each in hits
        ]

    def ours(self, name: str, batch: np.ndarray) -> list[Run]:
        """The queries are `zo.attack`'s own count, which includes its checks."""
        norm, epsilon, budget = self.study.goal
        options: dict[str, Any]
        if name == "self":
            options = {"surrogate": "self", "max_queries": _SELF_BUDGET}
        else:
            options = {"optimizer": peers.OUR_ATTACKERS[name](), "max_queries": budget}
        model, _, _, images, labels = self.material
        result = zo.attack(
            model,
            images[batch],
            labels[batch],
            norm=norm,
            epsilon=epsilon,
            seed=int(batch[0]),
            **options,
        )
        successes = self._judge(np.asarray(result.images), batch)
        return [
            {"success": success, "queries": int(queries), "status": str(status)}
            for success, queries, status in zip(
                successes, result.queries, result.status, strict=True
            )
        ]

    def best_square_settings(self) -> dict[str, Any]:
        """Those that fool most of the images that APGD breaks, and then with the fewest queries."""

        def loss(settings: dict[str, Any]) -> tuple[int, float]:
            attack = functools.partial(self.square, **settings)
            row = self.row(f"tuning-{_square_name(**settings)}", attack, self.broken)
            return -len(fooled(row)), scores(list(row.values()), self.study.goal.budget).sum()

        choices = itertools.product(_FIRST_SHARES[self.study.goal.norm], (False, True))
        return min(({"first_share": a, "rescaled": b} for a, b in choices), key=loss)

    def _batches(self, indices: Iterable[int]) -> list[np.ndarray]:
        ordered, size = np.array(sorted(indices)), self.study.batch_size
        return [ordered[start : start + size] for start in range(0, len(ordered), size)]

    def _path(self, name: str, batch: np.ndarray) -> Path:
        return self.folder / name / f"{batch[0]}-{batch[-1]}-{len(batch)}.json"

    def _is_wrong(self, images: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return self.material.predict(images).argmax(axis=1) != self.material.labels[batch]

    def _judge(self, found: np.ndarray, batch: np.ndarray) -> list[bool]:
        norm, epsilon, _ = self.study.goal
        is_near = is_within(distortions(found, self.images[batch], norm), epsilon)
        is_valid = (found == found.clip(0, 1)).all(axis=(1, 2, 3))
        return (self._is_wrong(found, batch) & is_near & is_valid).tolist()


def fooled(row: Row) -> set[int]:
    return {index for index, run in row.items() if run["success"]}


def _square_name(first_share: float, rescaled: bool) -> str:
    return f"square-{first_share}{'-rescaled' * rescaled}"


def print_robust_accuracy(table: dict[str, Row], count: int) -> None:
    """The rows that took the whole range."""
    print("with gradients | fooled | missed by APGD | robust accuracy | inconclusive | CPU seconds")
    for name in ("apgd", "self"):
        if row := table.get(name):
            robust = f"{(len(row) - len(fooled(row))) / count:.1%}"
            print(name, *_counts(row, table["apgd"]), robust, *_remarks(row), sep=" | ", flush=True)


def print_queries(table: dict[str, Row], attacked: set[int], budget: int) -> None:
    """Queries are averaged over the images that any row breaks. A failure counts as the budget."""
    breakable = sorted(attacked & set().union(*map(fooled, table.values())))
    costs = {
        name: scores([row[index] for index in breakable], budget)
        for name, row in table.items()
        if name not in ("apgd", "self")
    }
    if not costs or not breakable:
        return
    square = next((name for name in costs if name.startswith("square")), None)
    columns = f"fooled of {len(breakable)} breakable", "missed by APGD", "mean queries", "x square"
    print(f"by queries, on {len(attacked)}", *columns, "inconclusive", "CPU seconds", sep=" | ")
    for name, own in costs.items():
        ratio = ratio_cell(own, costs[square]) if square and square != name else ""
        figures = *_counts(table[name], table["apgd"]), f"{own.mean():.1f}", ratio
        print(name, *figures, *_remarks(table[name]), sep=" | ", flush=True)


def _counts(row: Row, white_box: Row) -> tuple[int, int]:
    return len(fooled(row)), len(fooled(row) - fooled(white_box))


def _remarks(row: Row) -> tuple[int, int]:
    inconclusive = sum(run.get("status") == "inconclusive" for run in row.values())
    return inconclusive, round(sum(run["seconds"] for run in row.values()))


def run_study(name: str, options: Any) -> None:
    """Runs the attacks that are asked for, and prints them with any that finished earlier."""
    study = STUDIES[name]

    @functools.cache
    def on(split: str) -> Comparison:
        material = load_material(study, split, options.data_dir, options.photos_dir)
        return Comparison(Path(options.workdir) / split / name, study, material, options.num_broken)

    comparison = on(options.split)
    attacked = {*comparison.broken, *comparison.survivors[: options.num_survivors]}
    table = {"apgd": comparison.white_box}
    for kind in study.attacks:
        row, attack = kind, functools.partial(comparison.ours, kind)
        if kind == "square":
            settings = on("validation").best_square_settings()
            row, attack = _square_name(**settings), functools.partial(comparison.square, **settings)
        indices = set(comparison.white_box) if kind == "self" else attacked
        if kind in options.attacks or comparison.has_finished(row, indices):
            table[row] = comparison.row(row, attack, indices)
    right = len(comparison.white_box)
    print(f"{name}: the first {comparison.count} {options.split} images, {right} classified right")
    print_robust_accuracy(table, comparison.count)
    print_queries(table, attacked, study.goal.budget)


def main(_: list[str]) -> None:
    if unknown := set(flags.FLAGS.attacks) - set(ATTACKS):
        raise app.UsageError(f"There is no attack {unknown.pop()!r}.")
    for name in flags.FLAGS.study:
        run_study(name, flags.FLAGS)


if __name__ == "__main__":
    flags.DEFINE_multi_enum("study", "mnist-linf", list(STUDIES), "Victim and radius.")
    flags.DEFINE_list("attacks", list(ATTACKS), "To run beside APGD.")
    flags.DEFINE_integer(
        "num_broken", 50, "By APGD, which ends the range of images.", lower_bound=1
    )
    flags.DEFINE_integer("num_survivors", 100, "Of APGD, to attack by queries.", lower_bound=0)
    attack_problems.define_flags("runs/attack-robustness")
    app.run(main)
