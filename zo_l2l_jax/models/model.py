"""The model under attack: one way to call it, whatever it is written in."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.attacks.scores import as_score_matrix
from zo_l2l_jax.core import compilation
from zo_l2l_jax.core.compilation import Traced
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.models import pytorch
from zo_l2l_jax.models.onnx import OnnxModel


class Model:
    """Maps any number of the user's images to a matrix of scores.

    Attributes:
      compiled: whether the model is a JAX function, to be run under `jit`.
    """

    def __init__(
        self,
        predict: Any,
        images: Any,
        *,
        preprocess: Callable[[Any], Any] | None = None,
        batch_size: int | None = None,
        compiled: bool | None = None,
    ) -> None:
        if isinstance(predict, str | os.PathLike):
            predict = OnnxModel(predict)
        if not callable(predict):
            raise InputError(
                f"predict is a {type(predict).__name__}. Give a function, a PyTorch module or "
                "the path of an ONNX file."
            )
        is_onnx, is_module = isinstance(predict, OnnxModel), pytorch.is_module(predict)
        if compiled and (is_onnx or is_module):
            raise InputError("JAX cannot compile a PyTorch or ONNX model. Leave out compiled=True.")
        if compiled is None:
            compiled = holds_jax_arrays(images) and not (is_onnx or is_module)

        self.compiled = compiled
        self._predict = pytorch.wrap_module(predict) if is_module else predict
        self._preprocess = preprocess or (lambda batch: batch)
        self._batch_size = batch_size or (predict.batch_size if is_onnx else None)
        takes_tensors = pytorch.is_tensor(images) and not (is_onnx or compiled)
        self._tensor = images if takes_tensors else None
        self._traced: dict[tuple[int, ...], Traced] = {}
        self._sizes_that_work: set[int] = set()

    def cost(self, num_images: int) -> int:
        """The queries that scoring so many images takes: rows that fill a fixed batch count."""
        return num_images + -num_images % (self._batch_size or 1)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        if self.compiled:
            arguments = (self.traced(images.shape, images.dtype), images)
            scores = compilation.compiled(Traced.__call__, arguments)(*arguments)
            return np.asarray(scores, np.float32)
        # Indexing copies, so a model that works in place cannot spoil the caller's images.
        batches = images[self._rows(len(images))]
        return np.concatenate([self._on_host(batch) for batch in batches])[: len(images)]

    def traced(self, shape: tuple[int, ...], dtype: np.dtype) -> Traced:
        """The same as a call on such a batch, for use inside compiled functions."""
        if shape not in self._traced:
            example = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
            self._traced[shape] = Traced.of(self._trace, example)
        return self._traced[shape]

    def _trace(self, images: jax.Array) -> jax.Array:
        def score(batch: jax.Array) -> jax.Array:
            with self._guard(batch):
                return as_score_matrix(self._predict(self._preprocess(batch)), len(batch))

        if self._batch_size is None:
            return score(images)
        return jnp.concatenate(jax.lax.map(score, images[self._rows(len(images))]))[: len(images)]

    def _rows(self, num_images: int) -> np.ndarray:
        """Which image is in each row of each batch; the last one fills up."""
        rows = np.minimum(np.arange(self.cost(num_images)), num_images - 1)
        return rows.reshape(-1, self._batch_size or num_images)

    def _on_host(self, batch: Any) -> np.ndarray:
        with self._guard(batch):
            if self._tensor is not None:
                batch = pytorch.to_tensor(batch, like=self._tensor)
            scores = pytorch.to_numpy(self._predict(self._preprocess(batch)))
        return as_score_matrix(scores, len(batch)).astype(np.float32)

    @contextlib.contextmanager
    def _guard(self, batch: Any) -> Iterator[None]:
        """Sets the precision, and explains a failure on the first batch of each size."""
        try:
            with full_precision():
                yield
        except Exception as error:
            if isinstance(error, InputError) or len(batch) in self._sizes_that_work:
                raise
            reason = str(error).strip().partition("\n")[0]
            raise InputError(
                f"The model failed on a {batch.dtype} batch of shape {batch.shape} "
                f"({type(error).__name__}: {reason}). If it wants another layout, dtype or range, "
                "set preprocess=; if it wants one batch size, set batch_size="
                + ("; if it is no JAX function, set compiled=False." if self.compiled else ".")
            ) from error
        self._sizes_that_work.add(len(batch))


def holds_jax_arrays(images: Any) -> bool:
    if isinstance(images, list | tuple):
        return any(isinstance(image, jax.Array) for image in images)
    return isinstance(images, jax.Array)
