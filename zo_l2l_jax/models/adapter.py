"""What every kind of model has in common."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.models.outputs import OutputChoice, scores_of
from zo_l2l_jax.models.tasks import declared_task


class Adapter:
    """Maps a batch to the model's answer, and says what the model declares about itself.

    This class serves any function. Other kinds of model override what they know.

    Attributes:
      function: the callable that is adapted.
      can_compile: whether the model may be a JAX function.
      has_gradients: whether it may be differentiable, and so serve as a surrogate.
      takes_tensors: whether batches should be PyTorch tensors if the user's images are.
      shape: that of one input, with None for axes of any size; empty if unknown.
      dtype: that of the input.
      layout: the usual one for pictures, if `shape` does not show it.
      batch_size: the only batch size accepted, or None.
      num_classes: the number of classes, or None if the model does not say.
      class_names: in the order of the scores, or empty.
      class_ids: other names for the same classes, or empty.
      classes: all that the model can name in an answer, or empty if it does not say.
      task: `REGRESSION` or `MULTI_LABEL`, if it says that it is no plain classifier.
      takes_tables: whether its inputs are a table's rows, in which each column has its own range.
      files: all files whose content decides the model's answers.
      revision: the version that its origin gives it, or None.
      fit_picture: resizes and crops one uint8 picture, channels last, to `shape`; or None. A model
        that has this takes plain pixels, and normalises them itself.
      choice: which of the model's outputs holds its scores.
    """

    can_compile = True
    takes_tensors = True
    shape: tuple[int | None, ...] = ()
    dtype: np.dtype = np.dtype(np.float32)
    layout = "NHWC"
    batch_size: int | None = None
    num_classes: int | None = None
    class_names: Sequence[str] = ()
    class_ids: Sequence[str] = ()
    classes: Sequence[Any] = ()
    task: str | None = None
    takes_tables = False
    files: Sequence[Path] = ()
    revision: str | None = None
    fit_picture: Callable[[np.ndarray], np.ndarray] | None = None

    def __init__(self, predict: Callable[[Any], Any], output: str | int | None = None) -> None:
        self.function, self.choice = predict, OutputChoice(output)
        self.task = declared_task(getattr(predict, "__self__", predict))

    def __call__(self, batch: Any, num_rows: int | None = None) -> Any:
        """Returns a `Decided` if the model states its decision.

        `num_rows` is the number of images, for a batch that is no array.
        """
        return self.choice.pick(self.function(batch), num_rows or len(batch))

    @property
    def has_gradients(self) -> bool:
        return self.can_compile

    def vjp(self, batch: Any) -> tuple[Any, Callable[[np.ndarray], Any]]:
        """The answer to a batch of floats, and what carries slopes from it back to the batch."""
        return self._compiled_vjp(batch)

    def on_tensor(self, batch: Any) -> Any:
        """The answer to a PyTorch tensor, as a tensor that PyTorch can differentiate."""
        return scores_of(self(batch))

    @functools.cached_property
    def _compiled_vjp(self) -> Callable[[Any], Any]:
        return compiled_vjp(lambda batch: scores_of(self(batch)))

    def hash_weights(self) -> str | None:
        """The SHA-256 of weights that it holds in memory and not in `files`, if any are known."""
        return None

    def prefer(self, feedback: str) -> None:
        """Makes a model that can answer with "labels" and with "scores" give these."""

    def fit_images(self, images: Any) -> Any:
        """The user's images as they are to be attacked."""
        return images


def compiled_vjp(function: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, Callable[..., Any]]]:
    """`jax.vjp(function, x)` as a function of `x`, with neither pass traced again at each call."""
    forward = jax.jit(functools.partial(jax.vjp, function))
    backward = jax.jit(lambda pull, value, slopes: pull(slopes.astype(value.dtype))[0])

    def vjp(x: Any) -> tuple[Any, Callable[..., Any]]:
        value, pull = forward(x)
        return value, functools.partial(backward, pull, value)

    return vjp
