"""Figures made from the least distortion of each image, or from the queries that it took."""

from typing import Any

import numpy as np

_ORDERS = {"l1": 1, "l2": 2, "linf": np.inf}


def distortions(queries: np.ndarray, clean: np.ndarray, norm: str) -> np.ndarray:
    """The size of each query's change."""
    changes = (queries - clean).reshape(len(queries), -1)
    return np.linalg.norm(changes.astype(float), _ORDERS[norm], axis=1)


def is_within(distortion: np.ndarray, radius: float, slack: float = 1e-4) -> np.ndarray:
    """Square Attack lands on the sphere itself, so rounding must not count against it."""
    return distortion <= radius * (1 + slack)


def success_rate(least: np.ndarray, radius: float) -> np.ndarray:
    return np.mean(is_within(least, radius), axis=0)


def distortion_ratio(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, int]:
    """The geometric mean of `ours / theirs` over the images that both fooled, and their number."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    return float(np.exp(np.log(ours[both] / theirs[both]).mean())), int(both.sum())


def scores(runs: list[dict[str, Any]], budget: int) -> np.ndarray:
    """The queries to each success, a failure counting as the budget."""
    return np.array([run["queries"] if run["success"] else budget for run in runs])


def paired_ratio(own: np.ndarray, other: np.ndarray) -> tuple[float, float, float]:
    """The ratio of two means, and its 95% interval by resampling the images."""
    picks = np.random.default_rng(0).integers(len(own), size=(10_000, len(own)))
    low, high = np.percentile(own[picks].mean(axis=1) / other[picks].mean(axis=1), [2.5, 97.5])
    return own.mean() / other.mean(), low, high


def ratio_cell(own: np.ndarray, other: np.ndarray) -> str:
    """`paired_ratio` as the tables show it."""
    return "{:.2f} ({:.2f} to {:.2f})".format(*paired_ratio(own, other))
