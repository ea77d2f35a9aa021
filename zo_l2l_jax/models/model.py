"""The model under attack: one way to call it, whatever it is written in."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core import compilation
from zo_l2l_jax.core.compilation import Traced
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.models import gpu_memory, pytorch
from zo_l2l_jax.models.answers import AnswerReader
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.outputs import scores_of
from zo_l2l_jax.models.single_score import MEANINGS
from zo_l2l_jax.models.tasks import REGRESSION, refusal


class Model:
    """Maps any number of the user's images to a matrix of answers, which are usually scores.

    Attributes:
      compiled: whether the model is a JAX function, to be run under `jit`.
      returns_jax_arrays: whether it did so when last called from Python.
      reader: knows the format of the answers.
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
        has_numbered_labels: bool = False,
    ) -> None:
        self.adapter = adapter = adapt(predict, output)
        if compiled and not adapter.can_compile:
            raise InputError("JAX cannot compile this kind of model. Leave out compiled=True.")
        if single_score not in (None, *MEANINGS):
            raise InputError(f"single_score is {single_score!r}. Use 'probability' or 'logit'.")
        if adapter.task and not (adapter.task == REGRESSION and single_score):
            raise refusal(adapter.task)
        self.compiled = adapter.can_compile and wants_compiling(
            adapter, images, preprocess, compiled
        )
        self.returns_jax_arrays = False
        self.reader = AnswerReader(single_score, has_numbered_labels=has_numbered_labels)
        self._preprocess = preprocess or (lambda batch: batch)
        self._batch_size = batch_size or adapter.batch_size
        takes_tensors = pytorch.is_tensor(images) and adapter.takes_tensors and not self.compiled
        self._tensor = images if takes_tensors else None
        self._traced: dict[tuple[Any, ...], Traced] = {}
        self._sizes_that_work: set[int] = set()

    def cost(self, num_images: int) -> int:
        """The queries that scoring so many images takes: rows that fill a fixed batch count."""
        return num_images + -num_images % (self._batch_size or 1)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        if self.compiled:
            arguments = (self.traced(images.shape, images.dtype), images)
            scores = compilation.compiled(Traced.__call__, arguments)(*arguments)
            scores = np.asarray(scores, np.float32)
        else:
            # Indexing copies, so a model that works in place cannot spoil the caller's images.
            batches = images[self._rows(len(images))]
            scores = np.concatenate([self._on_host(batch) for batch in batches])[: len(images)]
        self.reader.observe(scores)
        return scores

    def traced(self, shape: tuple[int, ...], dtype: np.dtype) -> Traced:
        """The same as a call on such a batch, for use inside compiled functions."""
        key = (shape, self.reader.single_score)
        if key not in self._traced:
            example = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
            self._traced[key] = Traced.of(self._trace, example)
        return self._traced[key]

    def _trace(self, images: jax.Array) -> jax.Array:
        def score(batch: jax.Array) -> jax.Array:
            with self._guard(batch):
                answer = self.adapter(self._preprocess(batch), len(batch))
                return self.reader.read(answer, len(batch), is_traced=True)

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
            self.returns_jax_arrays = isinstance(scores_of(answer), jax.Array)
            return self.reader.read(answer, size)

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
            form = "layout, dtype or range" if batch.ndim > 2 else "dtype or range"
            raise InputError(
                f"The model failed on a {batch.dtype} batch of shape {batch.shape} "
                f"({type(error).__name__}: {reason}). If it wants another {form}, "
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
