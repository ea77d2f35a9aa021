"""The model under attack: one way to call it, whatever it is written in."""

import contextlib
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
from zo_l2l_jax.models import gpu_memory, pytorch
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.rankings import OFFSET, Ranking, Vocabulary, are_labels, read_rankings
from zo_l2l_jax.models.single_score import MEANINGS, as_two_columns, check_probabilities


class Model:
    """Maps any number of the user's images to a matrix of answers, which are usually scores.

    Attributes:
      compiled: whether the model is a JAX function, to be run under `jit`.
      returns_jax_arrays: whether it did so when last called from Python.
      vocabulary: None, unless the model has named classes. Its answers are then encoded by this.
      adapter: what the model declares about itself.
    """

    def __init__(
        self,
        predict: Any,
        images: Any,
        *,
        preprocess: Callable[[Any], Any] | None = None,
        batch_size: int | None = None,
        compiled: bool | None = None,
        output: str | int | None = None,
        single_score: str | None = None,
    ) -> None:
        self.adapter = adapter = adapt(predict, output)
        if compiled and not adapter.can_compile:
            raise InputError("JAX cannot compile this kind of model. Leave out compiled=True.")
        if single_score not in (None, *MEANINGS):
            raise InputError(f"single_score is {single_score!r}. Use 'probability' or 'logit'.")
        self.compiled = adapter.can_compile and wants_compiling(
            adapter, images, preprocess, compiled
        )
        self.returns_jax_arrays = False
        self.vocabulary: Vocabulary | None = None
        self._preprocess = preprocess or (lambda batch: batch)
        self._batch_size = batch_size or adapter.batch_size
        takes_tensors = pytorch.is_tensor(images) and adapter.takes_tensors and not self.compiled
        self._tensor = images if takes_tensors else None
        self._single_score, self._num_scores = single_score, 0
        self._traced: dict[tuple[int, ...], Traced] = {}
        self._sizes_that_work: set[int] = set()

    def cost(self, num_images: int) -> int:
        """The queries that scoring so many images takes: rows that fill a fixed batch count."""
        return num_images + -num_images % (self._batch_size or 1)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """A model with a single score gives one column until `read_single_score_as`, then two."""
        if self.compiled:
            arguments = (self.traced(images.shape, images.dtype), images)
            scores = compilation.compiled(Traced.__call__, arguments)(*arguments)
            scores = np.asarray(scores, np.float32)
        else:
            # Indexing copies, so a model that works in place cannot spoil the caller's images.
            batches = images[self._rows(len(images))]
            scores = np.concatenate([self._on_host(batch) for batch in batches])[: len(images)]
        if self._num_scores == 1 and self._single_score == "probability":
            check_probabilities(scores)
        return scores

    def read_single_score_as(self, meaning: str) -> None:
        self._single_score, self._traced = meaning, {}

    def as_answers(self, answer: Any, num_rows: int) -> Any:
        """Takes an array of scores or labels, NumPy's or JAX's."""
        if self._single_score != "label" and not are_labels(answer, num_rows):
            return self._as_matrix(answer, num_rows)
        if isinstance(answer, np.ndarray):
            return self._encode([[(label, np.nan)] for label in answer.ravel().tolist()])
        self.vocabulary = self.vocabulary or Vocabulary()
        codes = answer.reshape(num_rows).astype(np.float32) + OFFSET
        return jnp.stack([codes, jnp.full_like(codes, np.nan)], axis=1)

    def traced(self, shape: tuple[int, ...], dtype: np.dtype) -> Traced:
        """The same as a call on such a batch, for use inside compiled functions."""
        if shape not in self._traced:
            example = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
            self._traced[shape] = Traced.of(self._trace, example)
        return self._traced[shape]

    def _trace(self, images: jax.Array) -> jax.Array:
        def score(batch: jax.Array) -> jax.Array:
            with self._guard(batch):
                return self.as_answers(
                    self.adapter(self._preprocess(batch), len(batch)), len(batch)
                )

        if self._batch_size is None:
            return score(images)
        return jnp.concatenate(jax.lax.map(score, images[self._rows(len(images))]))[: len(images)]

    def _rows(self, num_images: int) -> np.ndarray:
        """Which image is in each row of each batch; the last one fills up."""
        rows = np.minimum(np.arange(self.cost(num_images)), num_images - 1)
        return rows.reshape(-1, self._batch_size or num_images)

    def _on_host(self, batch: Any) -> np.ndarray:
        size = len(batch)
        with self._guard(batch), pytorch.full_torch_precision(), gpu_memory.on_users_device():
            if self._tensor is not None:
                batch = pytorch.to_tensor(batch, like=self._tensor)
            answer = self.adapter(self._preprocess(batch), size)
            self.returns_jax_arrays = isinstance(answer, jax.Array)
            if rankings := read_rankings(answer, size):
                return self._encode(rankings)
            scores = pytorch.to_numpy(answer)
        return self.as_answers(scores, size)

    def _encode(self, rankings: list[Ranking]) -> np.ndarray:
        self.vocabulary = self.vocabulary or Vocabulary()
        return self.vocabulary.encode(rankings)

    def _as_matrix(self, answer: Any, num_rows: int) -> Any:
        scores = as_score_matrix(answer, num_rows).astype(np.float32)
        self._num_scores = self._num_scores or scores.shape[1]
        if scores.shape[1] != self._num_scores:
            raise InputError(
                f"The model's number of scores an image went from {self._num_scores} to "
                f"{scores.shape[1]} on a batch of {num_rows}. If it wants one batch size, set "
                "batch_size=."
            )
        if self._num_scores == 1 and self._single_score:
            return as_two_columns(scores, self._single_score)
        return scores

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
            if gpu_memory.has_run_out(error):
                raise InputError(
                    f"The model ran out of memory ({reason}). {gpu_memory.REMEDY}"
                ) from error
            raise InputError(
                f"The model failed on a {batch.dtype} batch of shape {batch.shape} "
                f"({type(error).__name__}: {reason}). If it wants another layout, dtype or range, "
                "set preprocess=; if it wants one batch size, set batch_size="
                + ("; if it is no JAX function, set compiled=False." if self.compiled else ".")
            ) from error
        self._sizes_that_work.add(len(batch))


def wants_compiling(predict: Any, images: Any, preprocess: Any, compiled: bool | None) -> bool:
    """By default, if the images are JAX's or the model is sure to be traceable."""
    if compiled is not None:
        return compiled
    is_jitted = isinstance(getattr(predict, "function", predict), jax.stages.Wrapped)
    fits_jax = isinstance(images, np.ndarray) and images.dtype.itemsize <= 4
    return holds_jax_arrays(images) or (is_jitted and fits_jax and preprocess is None)


def holds_jax_arrays(images: Any) -> bool:
    if isinstance(images, list | tuple):
        return any(isinstance(image, jax.Array) for image in images)
    return isinstance(images, jax.Array)
