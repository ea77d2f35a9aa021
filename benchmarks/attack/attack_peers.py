"""The attacks that the benchmarks compare. Each sees the victim only through a `Meter`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import zo_l2l_jax as zo
from benchmarks.attack.attack_metrics import distortions

Predict = Callable[[np.ndarray], Any]

# The `optimizer` of each of our rows in the studies within a radius.
OUR_ATTACKERS: dict[str, Callable[[], zo.Optimizer | None]] = {
    "default": lambda: None,
    "hand-set": lambda: zo.pretrained("portfolio", learned=False),
    "fixed_radius": lambda: zo.pretrained("fixed_radius"),
    "min_distortion": lambda: zo.pretrained("min_distortion"),
}


class OutOfQueries(Exception):
    """An attack asked for more than its budget."""


class Meter:
    """Stands at the model, where it counts and judges every query, alike for every attack.

    Attributes:
      counts: the queries made for each image.
      found: images x budget; each query's distortion if it was adversarial, else infinity.
    """

    def __init__(
        self, predict: Predict, images: np.ndarray, labels: np.ndarray, norm: str, budget: int
    ) -> None:
        self.predict, self.images, self.labels = predict, images, labels
        self.norm, self.budget = norm, budget
        self.counts = np.zeros(len(images), int)
        self.found = np.full((len(images), budget), np.inf)

    def __call__(self, queries: np.ndarray, owners: ArrayLike) -> np.ndarray:
        """The logits of NHWC queries, made for the images whose indices are `owners`."""
        owners = np.broadcast_to(owners, len(queries))
        if (self.counts + np.bincount(owners, minlength=len(self.counts)) > self.budget).any():
            raise OutOfQueries
        queries = queries / np.float32(255) if queries.dtype == np.uint8 else queries
        if not -1e-5 <= queries.min() <= queries.max() <= 1 + 1e-5:
            raise ValueError("A query left the box.")
        logits = np.array(self.predict(queries))
        fooled = logits.argmax(axis=1) != self.labels[owners]
        found = np.where(fooled, self.distortions(queries, owners), np.inf)
        for owner, distortion in zip(owners, found, strict=True):
            self.found[owner, self.counts[owner]] = distortion
            self.counts[owner] += 1
        return logits

    def distortions(self, queries: np.ndarray, owners: Any) -> np.ndarray:
        return distortions(queries, self.images[owners], self.norm)

    def least_within(self, queries: int) -> np.ndarray:
        """Each image's least adversarial distortion among its first `queries` queries."""
        return self.found[:, :queries].min(axis=1)


def ours(meter: Meter, seed: int, *, optimizer: zo.Optimizer, eight_bit: bool = False) -> None:
    """`zo.attack`, whose own account must agree with the meter's."""
    images = np.rint(255 * meter.images).astype(np.uint8) if eight_bit else meter.images
    for index, (image, label) in enumerate(zip(images, meter.labels, strict=True)):
        result = zo.attack(
            functools.partial(meter, owners=index),
            image[None],
            [label],
            max_queries=meter.budget,
            optimizer=optimizer,
            norm=meter.norm,
            seed=seed,
            first_index=index,
        )
        seen = meter.counts[index], np.isfinite(meter.found[index]).any()
        if (result.queries[0], result.success[0]) != seen:
            raise RuntimeError("zo.attack reported other queries or successes than the model saw.")


def square(
    meter: Meter, seed: int, *, radius: float, first_share: float = 0.8, rescaled: bool = False
) -> None:
    """Square Attack from its authors' code, by default with AutoAttack's settings.

    It stops at a success. Its squares shrink on a schedule for 10,000 queries, unless that is
    `rescaled` to the budget.
    """
    import torch
    from pyautoattack.square import SquareAttack

    attack = SquareAttack(
        None, meter.norm.capitalize(), meter.budget, radius, first_share, resc_schedule=rescaled
    )
    margin_and_loss = attack.margin_and_loss

    # It drops images from its batch as they succeed, so their indices travel as the labels.
    def metered(batch: torch.Tensor, owners: torch.Tensor) -> Any:
        logits = meter(batch.permute(0, 2, 3, 1).numpy(), owners.numpy())
        attack.predict = lambda _: torch.from_numpy(logits)
        return margin_and_loss(batch, torch.from_numpy(meter.labels).long()[owners])

    attack.margin_and_loss = metered
    images = torch.tensor(meter.images).permute(0, 3, 1, 2).contiguous()
    attack.init_hyperparam(images)
    torch.manual_seed(seed)
    with contextlib.suppress(OutOfQueries):
        attack.attack_single_run(images, torch.arange(len(images)))


def diagonal_cma(meter: Meter, seed: int, *, sigma: float, weight: float) -> None:
    """pycma's diagonal mode on the paper's loss, `max(margin, 0) + weight * distortion`."""
    import cma

    options = {"CMA_diagonal": True, "popsize": 21, "seed": seed + 1, "verbose": -9}
    for index, (image, label) in enumerate(zip(meter.images, meter.labels, strict=True)):
        strategy = cma.CMAEvolutionStrategy(image.ravel().astype(float), sigma, options)
        with contextlib.suppress(OutOfQueries):
            while True:
                points = strategy.ask()
                queries = np.clip(points, 0, 1).astype(np.float32).reshape(-1, *image.shape)
                logits = meter(queries, index)
                margins = logits[:, label] - np.delete(logits, label, axis=1).max(axis=1)
                losses = np.maximum(margins, 0) + weight * meter.distortions(queries, index)
                strategy.tell(points, losses.tolist())
