"""Attacks on images by labels alone: the walker beside ART's HopSkipJump, Sign-OPT and GeoDA.

python -m benchmarks.attack_labels --study=mnist-1000

Each attack on each image is saved under --workdir when it ends, and is never run twice.
"""

import contextlib
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.attack import attack_problems
from benchmarks.attack.attack_white_box import fast_minimum_norm
from benchmarks.attack.hub_victims import hub_victim
from benchmarks.attack.label_peers import SIZES, Finished, Meter, kept, run_peer, tuned_size


class Study(NamedTuple):
    """Under L2 the least distortion is sought; `epsilon` is a radius under L-infinity."""

    victim: str
    budget: int
    num_images: int = 50
    peers: Mapping[str, tuple[int, ...]] = SIZES  # With the sampling sizes to choose among.
    epsilon: float | None = None


STUDIES = {
    "mnist-1000": Study("mnist", 1000),
    "mnist-4200": Study("mnist", 4200),
    "cifar10-1000": Study("cifar10", 1000),
    "cifar10-4200": Study("cifar10", 4200),
    "cifar10-linf": Study(
        "cifar10", 1000, peers={"HopSkipJump": SIZES["HopSkipJump"]}, epsilon=8 / 255
    ),
    "resnet50": Study("microsoft/resnet-50", 1000, 12, {"HopSkipJump": (10, 30, 100)}),
}
_OURS = ("walker", "hand-set")
_NUM_VALIDATION = 4


class Problems(NamedTuple):
    """A function from images in [0, 1] to labels, and images that it gets right."""

    predict: Any
    classes: int
    test: list[tuple[np.ndarray, int]]
    validation: list[tuple[np.ndarray, int]]
    victim: Any  # The differentiable form, if there is one.


def load_problems(study: Study, data_dir: str | None, photos_dir: str | None) -> Problems:
    if "/" not in study.victim:
        scores, images, labels, victim = attack_problems.shipped_victim(study.victim, data_dir)
    elif photos_dir:
        scores, pixels, labels = hub_victim(study.victim, photos_dir)
        images = pixels / np.float32(255)
        right = scores(images).argmax(axis=1) == labels
        images, labels, victim = images[right], labels[right], None
    else:
        raise app.UsageError("This study needs --photos_dir.")
    pairs = list(zip(images, labels.tolist(), strict=True))
    return Problems(
        lambda batch: scores(batch).argmax(axis=1),
        scores(images[:1]).shape[1],
        pairs[: study.num_images],
        pairs[-_NUM_VALIDATION:],
        victim,
    )


def run_ours(name: str, predict: Any, meter: Meter, study: Study, index: int) -> dict[str, Any]:
    with contextlib.suppress(Finished):
        zo.attack(
            meter.around(predict),
            meter.clean[None],
            [meter.label],
            max_queries=study.budget,
            norm="linf" if study.epsilon else "l2",
            epsilon=study.epsilon,
            first_index=index,
            optimizer=zo.pretrained("boundary_walk", learned=False) if name == "hand-set" else None,
        )
    return meter.outcome()


def run_white_box(problems: Problems) -> list[float]:
    """About the least L2 distortions that any attack could find."""
    search = jax.jit(functools.partial(fast_minimum_norm, problems.victim, norm="l2"))
    return [float(search(image, label)) for image, label in problems.test]


def run_study(folder: Path, study: Study, problems: Problems) -> dict[str, np.ndarray]:
    """Each row's distortions. Its name holds the sampling size that validation chose."""
    order = np.inf if study.epsilon else 2

    def distortions(name: str, size: int, split: str = "test") -> np.ndarray:
        runs = []
        for index, (image, label) in enumerate(getattr(problems, split)):
            epsilon = (study.epsilon or 0.0) if split == "test" else 0.0
            meter = Meter(image, label, study.budget, order, epsilon)
            if name in _OURS:
                run = functools.partial(run_ours, name, problems.predict, meter, study, index)
            else:
                run = functools.partial(
                    run_peer, name, size, problems.predict, meter, problems.classes
                )
            runs.append(kept(folder / f"{name}-{size}" / f"{split}-{index}.json", run))
        return np.array([run["distortion"] for run in runs])

    rows = {name: distortions(name, 1) for name in _OURS}
    for name, sizes in study.peers.items():
        size = tuned_size(sizes, functools.partial(distortions, name, split="validation"))
        rows[f"{name} ({size})"] = distortions(name, size)
    if problems.victim and not study.epsilon:
        run = functools.partial(run_white_box, problems)
        rows["FMN, with gradients"] = np.array(kept(folder / "white-box.json", run))
    return rows


def main(_: list[str]) -> None:
    options = flags.FLAGS
    for name in options.study:
        study = STUDIES[name]
        problems = load_problems(study, options.data_dir, options.photos_dir)
        print(name, "fooled", "median distortion", "images where the walker is nearer", sep=" | ")
        rows = run_study(Path(options.workdir) / name, study, problems)
        for attack, found in rows.items():
            fooled = np.mean(found <= (study.epsilon or 1e9) * (1 + 1e-5))
            figures = f"{np.median(found):.3f}", f"{np.sum(rows['walker'] < found)}"
            print(
                attack, f"{fooled:.0%}", *(() if study.epsilon else figures), sep=" | ", flush=True
            )


if __name__ == "__main__":
    flags.DEFINE_multi_enum("study", "mnist-1000", list(STUDIES), "Victim, budget and norm.")
    flags.DEFINE_string("photos_dir", None, "Holds images.csv and images/.")
    flags.DEFINE_string("data_dir", None, "The data set's folder; else a download.")
    flags.DEFINE_string("workdir", "runs/attack-labels", "Keeps every run.")
    app.run(main)
