"""The user's images or table as one batch in a domain, with a model that takes such batches."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zo_l2l_jax.attacks.setup import arrays
from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.domain import Domain, infer_domain
from zo_l2l_jax.models.adapter import Adapter


@dataclasses.dataclass(frozen=True)
class Inputs:
    """One way to encode the inputs.

    Attributes:
      batch: a copy of them, inside the domain.
      starts: the user's, in the same form, or None.
      given: the inputs as they were given.
      to_model: takes such a batch to what the model gets; None if it gets the batch.
      to_user: takes such a batch to the form that was given.
      list_changes: for a table, lists the cells in which such a batch differs from it.
      needs_columns: whether this encoding stands only if the model returns a matrix of scores.
    """

    domain: Domain
    batch: np.ndarray
    starts: np.ndarray | None
    given: Any
    to_model: Callable[[Any], Any] | None
    to_user: Callable[[np.ndarray], Any]
    list_changes: Callable[[np.ndarray], Any] | None = None
    needs_columns: bool = False

    @property
    def is_table(self) -> bool:
        return self.list_changes is not None

    @property
    def noun(self) -> str:
        """What messages call an input: a vector of features is a row, as a table's is."""
        return "row" if self.batch.ndim == 2 else "image"


def encodings(
    adapter: Adapter, images: Any, labels: Any, options: AttackOptions
) -> Iterator[Inputs]:
    """The ways to encode the inputs, of which the first that the model accepts is to be taken."""
    feedback = options.required_feedback
    if feedback == "scores":
        adapter.prefer(feedback)
    if not arrays.is_frame(images):
        if options.fixed is not None:
            raise InputError(
                "fixed names the columns of a DataFrame. In an array, hold a value fixed by "
                "giving it equal bounds."
            )
        if options.rules is not None:
            raise InputError(
                "rules names the columns of a DataFrame. Give a matrix as pandas.DataFrame(rows), "
                "whose columns are named 0, 1 and so on."
            )
        yield _from_arrays(adapter, images, labels, options)
        return
    # Release 0.1.0 read a frame of numbers inside the bounds as an array, for any scores.
    if (
        not adapter.takes_tables
        and options.fixed is options.starts is options.rules is None
        and feedback != "labels"
    ):
        try:
            inputs = _from_arrays(adapter, images, labels, options)
        except InputError:
            pass
        else:
            yield dataclasses.replace(inputs, needs_columns=True)
    adapter.prefer(feedback or "labels")
    yield from _from_table(images, options)


def _from_arrays(adapter: Adapter, images: Any, labels: Any, options: AttackOptions) -> Inputs:
    bounds, starts = options.bounds, options.starts
    if options.preprocess is None and bounds is None:
        images = adapter.fit_images(images)
        starts = None if starts is None else adapter.fit_images(starts)
    given = arrays.as_array(images, "images")
    batch = given[None] if arrays.is_one_image(given, labels) else given
    starts = None if starts is None else arrays.as_batch_like(batch, starts, "starts")
    if bounds is None and adapter.takes_tables and batch.ndim == 2 and batch.itemsize > 1:
        bounds = _column_ranges(batch if starts is None else np.concatenate([batch, starts]))
    domain = infer_domain(batch, bounds, options.layout)
    if starts is not None:
        infer_domain(starts, bounds, options.layout)
    clipped = np.empty_like(batch)
    for i in range(len(batch)):  # One at a time, since clipping may widen the dtype.
        clipped[i] = domain.clip(batch[i, None])[0]

    def to_user(found: np.ndarray) -> Any:
        return arrays.in_container_of(images, found.reshape(given.shape))

    return Inputs(domain, clipped, starts, images, options.preprocess, to_user)


def _from_table(frame: Any, options: AttackOptions) -> Iterator[Inputs]:
    """The model gets frames; or arrays, if it fails on a frame of numbers."""
    from zo_l2l_jax.inputs.tables.table import Table  # It imports pandas.

    table = Table(frame, options.bounds, options.fixed, options.starts, options.rules)
    after = options.preprocess or (lambda batch: batch)
    decoders: list[Callable[[Any], Any]] = [lambda codes: after(table.decode(codes))]
    if table.is_numeric:
        decoders.append(lambda codes: after(table.decode(codes).to_numpy(float)))
    for decode in decoders:
        codes = table.codes.copy()
        yield Inputs(
            table.domain, codes, table.starts, frame, decode, table.decode, table.list_changes
        )


def _column_ranges(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if rows.dtype.kind not in "iuf" or not len(rows) or not np.isfinite(rows).all():
        raise InputError("Give a table with text or missing values as a pandas DataFrame.")
    if (rows == rows[0]).all():
        raise InputError("These rows show no column's range. Set bounds=(low, high).")
    return rows.min(axis=0), rows.max(axis=0)
