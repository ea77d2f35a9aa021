"""A model of the user's own, whose gradients suggest queries to put to the one under attack."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models import pytorch
from zo_l2l_jax.models.adapter import compiled_vjp
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.scores import are_probabilities, as_score_matrix


class Surrogate:
    """Differentiates a JAX function, a PyTorch module or a hub model at unit images.

    It gets the batches of the model under attack, but always as floats. A model that normalises
    its own input, as a hub model does, gets the unit images.
    """

    def __init__(
        self, model: Any, images: Any, domain: Domain, preprocess: Callable[[Any], Any] | None
    ) -> None:
        self._adapter = adapt(model)
        self._tensor = images if pytorch.is_tensor(images) else None
        self._domain, self._preprocess = domain, preprocess or (lambda batch: batch)
        self._prepare = compiled_vjp(self._as_batch)

    def gradient(self, image: np.ndarray, weights: np.ndarray, own_class: int) -> tuple[Any, int]:
        """One pass: the gradient of the logits' sum with these `weights`, one for each class.

        If the surrogate has another number of classes, it is that of its own margin instead: from
        `own_class` or, if that is -1, from the class that it predicts now.

        Returns:
          The gradient, and the `own_class` for later passes on this image.
        """
        try:
            with full_precision(), pytorch.full_torch_precision():
                answer, backward = self._forward(image[None])
                scores = np.asarray(as_score_matrix(answer, 1), np.float32)[0]
                own_class = int(scores.argmax()) if own_class < 0 else own_class
                slopes = _slopes(scores, weights, own_class).reshape(answer.shape)
                return np.asarray(backward(slopes), np.float32)[0], own_class
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise InputError(
                f"The surrogate failed ({type(error).__name__}: {reason}). It must be a JAX "
                "function, a PyTorch module or a hub model that takes the model's batches as "
                "floats, and any preprocess= must be differentiable too."
            ) from error

    def _forward(self, unit: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
        if self._adapter.fit_picture is not None:
            return self._adapter.vjp(unit)
        batch, to_unit = self._prepare(unit)
        if self._tensor is None:
            answer, to_batch = self._adapter.vjp(batch)
        else:
            answer, to_batch = pytorch.vjp(
                lambda tensor: self._adapter.on_tensor(self._preprocess(tensor)),
                pytorch.to_float_tensor(batch, like=self._tensor),
            )
        return answer, lambda slopes: to_unit(to_batch(slopes))

    def _as_batch(self, unit: jax.Array) -> jax.Array:
        """Preprocessing that was written for tensors is left to PyTorch."""
        batch = self._domain.spread(unit)
        return self._preprocess(batch) if self._tensor is None else batch


def _slopes(scores: np.ndarray, weights: np.ndarray, own_class: int) -> np.ndarray:
    """The derivative, by each of the surrogate's scores, of the margin that is to fall."""
    if len(scores) == 1:  # A single score is that of class 1.
        return weights[1:2] - weights[:1]
    if len(scores) != len(weights):
        weights = np.zeros_like(scores)
        weights[np.where(np.arange(len(scores)) == own_class, -np.inf, scores).argmax()] = -1
        weights[own_class] = 1
    return weights / np.maximum(scores, 1e-30) if are_probabilities(scores) else weights
