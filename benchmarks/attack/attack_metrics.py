"""Figures made from the least distortion of each image."""

import numpy as np


def success_rate(least: np.ndarray, radius: float) -> np.ndarray:
    """Square Attack lands on the sphere itself, so rounding must not count against it."""
    return np.mean(least <= radius * (1 + 1e-4), axis=0)


def distortion_ratio(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, int]:
    """The geometric mean of `ours / theirs` over the images that both fooled, and their number."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    return float(np.exp(np.log(ours[both] / theirs[both]).mean())), int(both.sum())
