"""A model of two classes that returns one number: the probability of class 1, or its logit."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.values import namespace

MEANINGS = ("probability", "logit")


def as_two_columns(scores: Any, meaning: str) -> Any:
    """Takes a matrix of one column, NumPy's or JAX's."""
    other = 1 - scores if meaning == "probability" else -scores
    pair = namespace(scores).concatenate([other, scores], axis=1)
    # Two logits that sum to 0 are never taken for probabilities.
    return pair if meaning == "probability" else pair / 2


def extreme_images(shape: tuple[int, ...]) -> np.ndarray:
    """Unit images on which a logit is likely to leave 0..1: black, noise, and their negatives."""
    corners = np.random.default_rng(0).integers(0, 2, (4, *shape)).astype(np.float32)
    corners[0] = 0
    return np.stack([corners, 1 - corners], axis=1).reshape(-1, *shape)


def infer_meaning(score: float, probes: Iterable[float]) -> str:
    """Takes the model's scores for extreme images only until one shows a logit."""
    seen = []
    for value in itertools.chain([score], probes):
        seen.append(value)
        is_outside = any(each < 0 or each > 1 for each in seen)
        if is_outside and not all(float(each).is_integer() for each in seen):
            return "logit"
    if max(seen) > 1:  # And all are whole numbers.
        return "label"
    if min(seen) < 0:
        return "logit"
    if max(seen) - min(seen) < 0.5:
        warnings.warn(
            "The model returns one number an input, which stayed within 0..1 and is read as the "
            "probability of class 1. If it is a logit, the verdict is false. Set single_score= to "
            "say which it is.",
            stacklevel=2,
        )
    return "probability"


def check_probabilities(pairs: np.ndarray) -> None:
    if np.any(pairs < -1e-4):
        raise InputError(
            "The model's single score has left 0..1, so it is no probability. Set "
            "single_score='logit'."
        )
