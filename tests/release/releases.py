"""What is pinned of each release. To pin another, add it here and run both recorders in it."""

import dataclasses
import json
from pathlib import Path

import numpy as np

RECORDED = Path(__file__).parent / "recorded"


@dataclasses.dataclass(frozen=True, repr=False)
class Release:
    """The names of what a release has recorded. `scenarios.py` and `runs.py` define them.

    Attributes:
      version: its number.
      programs: those of `experiments` and of `zo-l2l`.
      benchmarks: those in its docs that read flags.
      weights: the shipped weights of which it keeps a copy, since they may be trained again.
      optimizers: those whose first steps and saved states are recorded.
      saves_before_tell: whether those states wait for the values of their last `ask`.
      minimizations, attacks: `(name, compiled)` of each recorded call.
      runs: the commands whose folders are recorded.
    """

    version: str
    programs: tuple[str, ...]
    benchmarks: tuple[str, ...]
    weights: tuple[str, ...]
    optimizers: tuple[str, ...]
    saves_before_tell: bool
    minimizations: tuple[tuple[str, bool], ...]
    attacks: tuple[tuple[str, bool], ...]
    runs: tuple[str, ...]

    def __repr__(self):
        return self.version

    @property
    def folder(self):
        return RECORDED / self.version

    @property
    def files(self):
        return self.folder / "files"

    @property
    def commands(self):
        return [
            *(f"experiments.{name}" for name in self.programs),
            *(f"experiments.cli {name}" for name in self.programs),
            "experiments.cli attack --model=net.onnx",
            "experiments.attack_model",
            *(f"benchmarks.{name}" for name in self.benchmarks),
        ]

    def table(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def array(self, key):
        with np.load(self.folder / "steps.npz") as file:
            return file[key]


def _both_loops(*names):
    return tuple((name, compiled) for name in names for compiled in (False, True))


FIRST = Release(
    "0.1.0",
    programs=(
        *("attack", "figure", "reproduce", "tune"),
        *("train", "train_attacker", "train_general", "train_victim"),
    ),
    benchmarks=("attack_quality", "batch_scaling", "coco", "scaling", "speed", "step_cost"),
    weights=("mnist", "general", "attack"),
    optimizers=(
        *("zo_sgd", "zo_signsgd", "zo_adam", "zo_szvr_g", "guided_es", "zo_lstm"),
        *("general", "attack", "attack_l2"),
    ),
    saves_before_tell=False,
    minimizations=_both_loops("zo_szvr_g", "zo_lstm", "general"),
    attacks=(*_both_loops("zo_adam", "attack"), ("attack_l2", False)),
    runs=("train_victim", "train", "train_general", "attack", "figure", "attack_model"),
)
SECOND = Release(
    "0.2.0",
    programs=(*FIRST.programs, "train_painter", "train_quadratic", "train_walker"),
    benchmarks=(
        *FIRST.benchmarks,
        *("applied", "attack_labels", "attack_radius", "attack_tables"),
        *("families", "own_model", "s2mpj"),
    ),
    weights=("quadratic", "painter", "walker"),
    optimizers=(
        *FIRST.optimizers,
        *("adamw_on_tree", "zo_lstm_on_tree", "painter_linf", "painter_l1", "walker"),
        *("quadratic", "specialized", "scouting", "scouting_general"),
    ),
    saves_before_tell=True,
    minimizations=(),
    attacks=(("painter", False), ("surrogate", False), ("walker", False), ("table", False)),
    runs=("attack_within_radius", "attack_table"),
)
RELEASES = {release.version: release for release in (FIRST, SECOND)}


def cases(names_of):
    """`(release, name)` for each name that `names_of` finds in a release."""
    return [(release, name) for release in RELEASES.values() for name in names_of(release)]
