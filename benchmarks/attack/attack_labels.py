"""Attacks by labels alone: the boundary walk beside ART's HopSkipJump, Sign-OPT and GeoDA.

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
from absl import app, flags, logging

import zo_l2l_jax as zo
from benchmarks.attack import attack_problems
from benchmarks.attack.attack_problems import Problems
from benchmarks.attack.attack_white_box import fast_minimum_norm
from benchmarks.attack.label_peers import SIZES, Finished, Meter, run_peer, tuned_size
from benchmarks.attack.saved_runs import kept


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


def run_row(
    folder: Path, name: str, size: int, study: Study, problems: Problems, stop_at: float = 0.0
) -> list[dict[str, Any]]:
    """One attack on the study's images, with one sampling size."""
    classes = problems.predict(problems.images[:1]).shape[1]

    def predict(batch: np.ndarray) -> np.ndarray:
        return problems.predict(batch).argmax(axis=1)

    def run(index: int) -> dict[str, Any]:
        image, label = problems.images[index], int(problems.labels[index])
        meter = Meter(image, label, study.budget, np.inf if study.epsilon else 2, stop_at)
        if name in _OURS:
            return run_ours(name, predict, meter, study, index)
        return run_peer(name, size, predict, meter, classes, seed=index)

    indices = range(min(study.num_images, len(problems.images)))
    return [
        kept(folder / f"{name}-{size}" / f"{i}.json", functools.partial(run, i)) for i in indices
    ]


def run_white_box(folder: Path, study: Study, problems: Problems) -> list[dict[str, Any]]:
    """About the least L2 distortions that any attack could find."""
    search = jax.jit(functools.partial(fast_minimum_norm, norm="l2"))

    def run(index: int) -> dict[str, Any]:
        least = float(search(problems.victim, problems.images[index], problems.labels[index]))
        return {"distortion": least, "at_half": least}

    indices = range(min(study.num_images, len(problems.images)))
    return [kept(folder / "FMN" / f"{i}.json", functools.partial(run, i)) for i in indices]


def run_study(name: str, study: Study, options: Any) -> dict[str, list[dict[str, Any]]]:
    """Each row's runs. A peer's name holds the sampling size that validation chose."""

    @functools.cache
    def problems(split: str) -> Problems:
        return attack_problems.load(study.victim, split, options.data_dir, options.photos_dir)

    def validate(peer: str, size: int) -> np.ndarray:
        folder = Path(options.workdir) / "validation" / name / "tuning"
        few = study._replace(num_images=min(_NUM_VALIDATION, study.num_images))
        return _column(run_row(folder, peer, size, few, problems("validation")), "distortion")

    folder, chosen = Path(options.workdir) / options.split / name, problems(options.split)
    run = functools.partial(
        run_row, folder, study=study, problems=chosen, stop_at=study.epsilon or 0
    )
    rows = {ours: run(ours, 1) for ours in _OURS}
    for peer, sizes in study.peers.items():
        size = tuned_size(sizes, functools.partial(validate, peer))
        rows[f"{peer} ({size})"] = run(peer, size)
    if chosen.victim and not study.epsilon:
        rows["FMN, with gradients"] = run_white_box(folder, study, chosen)
    return rows


def _column(runs: list[dict[str, Any]], key: str) -> np.ndarray:
    return np.array([run[key] for run in runs])


def print_table(title: str, rows: dict[str, list[dict[str, Any]]], epsilon: float | None) -> None:
    """Figures come at half the budget too, since an attack that does not improve is broken."""
    columns = "median distortion by half / all", "images where the walk is nearer"
    print(title, "fooled by half / all", *(() if epsilon else columns), sep=" | ")
    for name, runs in rows.items():
        both = [_column(runs, key) for key in ("at_half", "distortion")]
        fooled = " / ".join(
            f"{np.mean(each <= (epsilon or 1e9) * (1 + 1e-5)):.0%}" for each in both
        )
        medians = " / ".join(f"{np.median(each):.3f}" for each in both)
        nearer = np.sum(_column(rows["walker"], "distortion") < both[1])
        print(name, fooled, *(() if epsilon else (medians, nearer)), sep=" | ", flush=True)


def main(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)  # ART reports every step.
    options = flags.FLAGS
    for name in options.study:
        study = STUDIES[name]._replace(num_images=options.num_images or STUDIES[name].num_images)
        rows = run_study(name, study, options)
        print_table(f"{name}, {len(rows['walker'])} {options.split} images", rows, study.epsilon)


if __name__ == "__main__":
    flags.DEFINE_multi_enum("study", "mnist-1000", list(STUDIES), "Victim, budget and norm.")
    flags.DEFINE_integer("num_images", None, "Replaces the study's own.", lower_bound=1)
    attack_problems.define_flags("runs/attack-labels")
    app.run(main)
