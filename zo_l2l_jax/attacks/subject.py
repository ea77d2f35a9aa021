"""What is attacked: the user's model and inputs, in the form that a search works with."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zo_l2l_jax.attacks import inputs
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.domain import Domain, infer_domain
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.model import Model


@dataclasses.dataclass
class Subject:
    """One way to read the inputs.

    Attributes:
      images: a batch inside the domain. Each success overwrites its row.
      starts: the user's, in the same form, or None.
      given: the inputs as they were given.
      restore: takes such a batch back to that form.
      list_changes: for a table, lists the cells in which such a batch differs from it.
      needs_scores: whether this reading of the inputs stands only if the model returns scores.
    """

    model: Model
    domain: Domain
    images: np.ndarray
    starts: np.ndarray | None
    given: Any
    preprocess: Callable[[Any], Any] | None
    restore: Callable[[np.ndarray], Any]
    list_changes: Callable[[np.ndarray], Any] | None = None
    needs_scores: bool = False

    @property
    def has_features(self) -> bool:
        """Whether an input is a vector rather than a picture."""
        return self.images.ndim == 2

    def explain(self, error: InputError) -> InputError:
        """Speaks of a table's columns, where the model's failure speaks of their encoding."""
        cause = error.__cause__
        if self.list_changes is None or cause is None:
            return error
        reason = " ".join(str(cause).split())[:300]
        better = InputError(
            f"The model failed on a table with the columns {list(self.given.columns)!r:.300} "
            f"({type(cause).__name__}: {reason}). Give the columns that it was fitted on, without "
            "the labels."
        )
        better.__cause__ = cause
        return better


@dataclasses.dataclass(frozen=True)
class Form:
    """The arguments of `attack` that describe the inputs, and how the model takes them."""

    bounds: Any
    fixed: Any
    layout: str | None
    preprocess: Callable[[Any], Any] | None
    batch_size: int | None
    compiled: bool | None
    single_score: str | None

    def subjects(
        self, adapter: Adapter, images: Any, labels: Any, starts: Any, feedback: str | None
    ) -> Iterator[Subject]:
        """The ways to read the inputs. The first that the model accepts is taken."""
        if feedback == "scores":
            adapter.prefer(feedback)
        if not inputs.is_frame(images):
            if self.fixed is not None:
                raise InputError(
                    "fixed names the columns of a DataFrame. In an array, hold a value fixed by "
                    "giving it equal bounds."
                )
            yield self._arrays(adapter, images, labels, starts)
            return
        # Release 0.1.0 read a frame of numbers inside the bounds as an array, for any scores.
        if not adapter.takes_tables and self.fixed is starts is None and feedback != "labels":
            try:
                subject = self._arrays(adapter, images, labels, None)
            except InputError:
                pass
            else:
                yield dataclasses.replace(subject, needs_scores=True)
        adapter.prefer(feedback or "labels")
        yield from self._tables(adapter, images, starts)

    def _arrays(self, adapter: Adapter, images: Any, labels: Any, starts: Any) -> Subject:
        if self.preprocess is None and self.bounds is None:
            images = adapter.fit_images(images)
            starts = None if starts is None else adapter.fit_images(starts)
        given = inputs.as_array(images, "images")
        batch = given[None] if inputs.is_one_image(given, labels) else given
        starts = None if starts is None else inputs.as_batch_like(batch, starts, "starts")
        bounds = self.bounds
        if bounds is None and adapter.takes_tables and batch.ndim == 2 and batch.itemsize > 1:
            bounds = _column_ranges(batch if starts is None else np.concatenate([batch, starts]))
        domain = infer_domain(batch, bounds, self.layout)
        if starts is not None:
            infer_domain(starts, bounds, self.layout)
        found = np.empty_like(batch)
        for i in range(len(batch)):
            found[i] = domain.clip(batch[i, None])[0]

        def restore(found: np.ndarray) -> Any:
            return inputs.in_container_of(images, found.reshape(given.shape))

        model = self._model(adapter, images, self.preprocess, self.compiled)
        return Subject(model, domain, found, starts, images, self.preprocess, restore)

    def _tables(self, adapter: Adapter, frame: Any, starts: Any) -> Iterator[Subject]:
        """The model gets frames; or arrays, if it fails on a frame of numbers."""
        from zo_l2l_jax.inputs.tables.table import Table  # It imports pandas.

        table = Table(frame, self.bounds, self.fixed, starts)
        after = self.preprocess or (lambda batch: batch)
        decoders: list[Callable[[Any], Any]] = [lambda codes: after(table.decode(codes))]
        if table.is_numeric:
            decoders.append(lambda codes: after(table.decode(codes).to_numpy(float)))
        for decode in decoders:
            yield Subject(
                self._model(adapter, table.codes, decode, compiled=False),
                table.domain,
                table.codes.copy(),
                table.starts,
                frame,
                decode,
                table.decode,
                table.list_changes,
            )

    def _model(
        self, adapter: Adapter, images: Any, preprocess: Any, compiled: bool | None
    ) -> Model:
        return Model(
            adapter,
            images,
            preprocess=preprocess,
            batch_size=self.batch_size,
            compiled=compiled,
            single_score=self.single_score,
        )


def _column_ranges(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if rows.dtype.kind not in "iuf" or not len(rows) or not np.isfinite(rows).all():
        raise InputError("Give a table with text or missing values as a pandas DataFrame.")
    if (rows == rows[0]).all():
        raise InputError("These rows show no column's range. Set bounds=(low, high).")
    return rows.min(axis=0), rows.max(axis=0)
