"""Attacks on trees by labels alone: the tabular attacker beside HopSkipJump and the optimum.

python -m benchmarks.attack_tables

Each finished attack is saved under --workdir, and is never run twice.
"""

import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import app, flags
from sklearn import datasets, ensemble, tree

import zo_l2l_jax as zo
from benchmarks.attack.label_peers import Meter, run_peer, tuned_size
from benchmarks.attack.saved_runs import kept

BUDGET = 500
MODELS = {
    "tree": lambda: tree.DecisionTreeClassifier(random_state=0),
    "forest": lambda: ensemble.RandomForestClassifier(30, random_state=0),
    "boosted": lambda: ensemble.GradientBoostingClassifier(n_estimators=50, random_state=0),
}
DATA = ("iris", "wine", "breast_cancer")
_NUM_TEST, _NUM_VALIDATION = 30, 6
_SIZES = (5, 15, 50)


class Problem:
    """A model fitted to the rows that are left after those for testing and validation."""

    def __init__(self, data: str, model: str) -> None:
        frame, labels = getattr(datasets, f"load_{data}")(return_X_y=True, as_frame=True)
        order = np.random.default_rng(0).permutation(len(frame))
        # The attacker was developed on the first rows, so the test takes later ones.
        _, validation, test, train = np.split(
            order, np.cumsum([_NUM_TEST, _NUM_VALIDATION, _NUM_TEST])
        )
        self.frame, self.train, self.classes = frame, train, labels.nunique()
        self.low, self.span = frame.min().to_numpy(), (frame.max() - frame.min()).to_numpy()
        self.units = (frame.to_numpy() - self.low) / self.span
        self.model = MODELS[model]().fit(frame.to_numpy()[train], labels[train])
        self.labels = self.model.predict(frame.to_numpy())
        self.rows = {"test": test, "validation": validation}

    def ours(self, split: str) -> list[dict[str, Any]]:
        meters = {i: Meter(self.units[i], self.labels[i], BUDGET) for i in self.rows[split]}

        def predict(frame: pd.DataFrame) -> np.ndarray:
            labels = self.model.predict(rows := frame.to_numpy())
            for i, row, label in zip(frame.index, rows, labels, strict=True):
                meters[i].record([(row - self.low) / self.span], [label])
            return labels

        rows, starts = self.frame.iloc[self.rows[split]], self.frame.iloc[self.train]
        zo.attack(
            predict, rows, bounds=self.frame, starts=starts, max_queries=BUDGET, chunk_size=30
        )
        return [meter.outcome() for meter in meters.values()]

    def peer(self, split: str, size: int) -> list[dict[str, Any]]:
        """HopSkipJump is given the nearest training row of another class, at no cost."""

        def predict(units: np.ndarray) -> np.ndarray:
            return self.model.predict(self.low + units * self.span)

        outcomes = []
        for i in self.rows[split]:
            others = self.units[self.train[self.labels[self.train] != self.labels[i]]]
            start = others[np.linalg.norm(others - self.units[i], axis=1).argmin()]
            meter = Meter(self.units[i], self.labels[i], BUDGET)
            outcomes.append(
                run_peer("HopSkipJump", size, predict, meter, self.classes, int(i), start)
            )
        return outcomes

    def optimum(self, split: str) -> np.ndarray:
        """Each row's distance to a single tree's nearest leaf of another class."""
        nodes, rows = self.model.tree_, self.rows[split]
        least = np.full(len(rows), np.inf)
        boxes = [(0, np.zeros_like(self.low), np.ones_like(self.low))]
        while boxes:
            node, low, high = boxes.pop()
            if nodes.children_left[node] < 0:
                gaps = np.linalg.norm(self.units[rows].clip(low, high) - self.units[rows], axis=1)
                is_other = self.labels[rows] != nodes.value[node].argmax()
                least = np.where(is_other, np.minimum(least, gaps), least)
                continue
            cut = (nodes.threshold[node] - self.low) / self.span
            is_cut = np.arange(len(cut)) == nodes.feature[node]
            boxes.append((nodes.children_left[node], low, np.where(is_cut, cut, high)))
            boxes.append((nodes.children_right[node], np.where(is_cut, cut, low), high))
        return least


def table_row(folder: Path, problem: Problem) -> list[str]:
    def distortions(name: str, run: Any) -> np.ndarray:
        return np.array([each["distortion"] for each in kept(folder / f"{name}.json", run)])

    def peer(size: int, split: str = "validation") -> np.ndarray:
        return distortions(f"{split}-peer-{size}", functools.partial(problem.peer, split, size))

    size = tuned_size(_SIZES, peer)
    own, other = distortions("test-ours", lambda: problem.ours("test")), peer(size, "test")
    row = [f"{np.isfinite(each).mean():.0%} | {np.median(each):.3f}" for each in (own, other)]
    row += [str(size), f"{np.sum(own < other)} of {len(own)}"]
    if hasattr(problem.model, "tree_"):
        with np.errstate(divide="ignore"):  # A row may lie on a threshold.
            ratios = own / problem.optimum("test")
        row.append(f"median {np.median(ratios):.3f}, {np.sum(ratios <= 1.1)} within 1.1")
    return row


def main(_: list[str]) -> None:
    print("model | data | fooled | median L2 | HopSkipJump's | its L2 | size | nearer | x optimum")
    for model, data in itertools.product(MODELS, DATA):
        row = table_row(
            Path(flags.FLAGS.workdir) / "test" / f"{model}-{data}", Problem(data, model)
        )
        print(model, data, *row, sep=" | ", flush=True)


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/attack-tables", "Keeps every run.")
    app.run(main)
