"""ART's attacks by labels, and the meter that stands between any attack and its model."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import numpy as np

# The sampling sizes among which validation chooses: HopSkipJump's probes in its first round,
# Sign-OPT's probes a round, and the side of GeoDA's block of frequencies.
SIZES = {
    "HopSkipJump": (3, 10, 30, 100),
    "Sign-OPT": (20, 60, 200, 600),
    "GeoDA": (5, 8, 14, 20, 28),
}
# GeoDA probes 2e-4 from a point of the boundary, so it must find that point more closely still.
# This is its authors' tolerance. With ART's default of 0.1, every probe gets the same answer.
_GEODA_TOLERANCE = 1e-4


class Finished(Exception):
    """The budget is spent, or the model was fooled within the radius."""


class Meter:
    """Counts the queries about one input in [0, 1], and keeps the nearest that fooled the model.

    An attack gets credit for every query, also for a probe that it would not have returned.
    """

    def __init__(
        self, clean: np.ndarray, label: int, budget: int, order: float = 2, epsilon: float = 0.0
    ) -> None:
        self.clean, self.label, self.budget = clean, label, budget
        self.order, self.epsilon = order, epsilon
        self.queries, self.least, self.least_at_half = 0, np.inf, np.inf

    def record(self, queries: Iterable[np.ndarray], labels: Iterable[Any]) -> None:
        for query, label in zip(queries, labels, strict=True):
            if self.is_finished:
                return
            self.queries += 1
            if label != self.label:
                change = (query - self.clean).ravel().astype(float)
                self.least = min(self.least, float(np.linalg.norm(change, self.order)))
                if self.queries <= self.budget / 2:
                    self.least_at_half = self.least

    @property
    def is_finished(self) -> bool:
        return self.queries >= self.budget or self.least <= self.epsilon * (1 + 1e-5)

    def around(self, predict: Callable[[np.ndarray], np.ndarray]) -> Callable[[Any], np.ndarray]:
        """The model, for an attack on this input alone. It ends the attack with `Finished`."""

        def metered(batch: Any) -> np.ndarray:
            queries = np.clip(np.asarray(batch, np.float32), 0, 1)
            self.record(queries, labels := predict(queries))
            if self.is_finished:
                raise Finished
            return labels

        return metered

    def outcome(self) -> dict[str, Any]:
        return {"queries": self.queries, "distortion": self.least, "at_half": self.least_at_half}


def run_peer(
    name: str,
    size: int,
    predict: Any,
    meter: Meter,
    classes: int,
    seed: int,
    start: np.ndarray | None = None,
) -> dict[str, Any]:
    """Lets a peer run until the meter stops it."""
    from art.attacks import evasion
    from art.estimators.classification import BlackBoxClassifier

    metered = meter.around(predict)
    model = BlackBoxClassifier(
        lambda x: np.eye(classes)[metered(x)], meter.clean.shape, classes, clip_values=(0, 1)
    )
    model.channels_first, options = False, {}
    np.random.seed(seed)
    # GeoDA writes into the current folder, and uses a name that NumPy 2 has dropped. HopSkipJump
    # draws its start from a generator of its own, without a seed.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(np, "mat", np.asmatrix, create=True),
        mock.patch.object(np.random, "RandomState", functools.partial(np.random.RandomState, seed)),
        contextlib.suppress(Finished),
    ):
        if name == "HopSkipJump":
            sizes = {"max_iter": meter.budget, "init_eval": size, "init_size": meter.budget}
            attack = evasion.HopSkipJump(model, norm=meter.order, verbose=False, **sizes)
            options = {} if start is None else {"x_adv_init": start[None].astype(np.float32)}
        elif name == "Sign-OPT":
            attack = evasion.SignOPTAttack(model, targeted=False, k=size, num_trial=size // 2)
        else:
            attack = evasion.GeoDA(
                model,
                sub_dim=size,
                max_iter=meter.budget,
                bin_search_tol=_GEODA_TOLERANCE,
                verbose=False,
            )
        attack.generate(meter.clean[None].astype(np.float32), np.array([meter.label]), **options)
    return meter.outcome()


def tuned_size(sizes: Iterable[int], validate: Callable[[int], np.ndarray]) -> int:
    """The size with the least geometric mean of the distortions. A failure counts as 1,000."""
    return min(sizes, key=lambda size: np.log(validate(size).clip(max=1e3)).mean())
