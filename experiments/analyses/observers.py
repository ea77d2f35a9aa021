"""Measurements of an optimizer's inner workings, made at every step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from zo_l2l_jax.optimizers.paper.samplers import QueryRNNState, predicted_std
from zo_l2l_jax.tasks.base import Report
from zo_l2l_jax.tasks.linearized import value_and_gradient


def observe_cosine(task: Any, problem: Any, before: Any, after: Any) -> Report:
    """The cosine between the estimate and the true gradient of a deterministic task."""
    _, gradient = value_and_gradient(task, problem, before.x, jax.random.key(0))
    return {"cosine": optax.cosine_similarity(after.estimate, gradient, epsilon=1e-30)}


def observe_coordinates(task: Any, problem: Any, before: Any, after: Any) -> Report:
    """Each coordinate's estimate, update, change to the image and predicted variance."""
    image = task.images(problem, after.x[None])[0]
    has_prediction = isinstance(after.sampler_state, QueryRNNState)
    output = after.sampler_state.output if has_prediction else jnp.zeros_like(after.x)
    return {
        "estimate": after.estimate,
        "update": after.update,
        "perturbation": (image - problem.image).ravel(),
        "variance": predicted_std(output) ** 2,
    }


def mean_before_success(values: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Averages (problem, trial, step, ...) over the steps before the first misclassification."""
    is_early = (margins < 0).cumsum(-1) == 0
    is_early[..., 0] = True
    weights = is_early / is_early.sum(-1, keepdims=True)
    return np.einsum("pts,pts...->pt...", weights, values)


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's correlation along the last axis."""
    first, second = (x - x.mean(-1, keepdims=True) for x in (first, second))
    return (first * second).sum(-1) / np.sqrt((first**2).sum(-1) * (second**2).sum(-1))
