"""Reading evaluations that were made elsewhere: arrays, a DataFrame or a journal."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import read_bytes
from zo_l2l_jax.core.outcome import Outcome
from zo_l2l_jax.minimization.constraints import as_vector
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.form import Form
from zo_l2l_jax.minimization.objective import Evaluation, Objective, read_answer
from zo_l2l_jax.minimization.reading import Answer, Reader
from zo_l2l_jax.minimization.records import lines
from zo_l2l_jax.minimization.records.table import RESERVED, headings
from zo_l2l_jax.minimization.series import is_series


def read_known(
    source: Any, domain: Domain, reader: Reader, is_limited: bool = False
) -> list[Evaluation]:
    """Those inside the domain, not yet assessed. A run `is_limited` if it has `constraints=`."""
    form = domain.form
    answers: Sequence[Answer | None]
    if isinstance(source, str | os.PathLike):
        rows = lines.decode(read_bytes(source, "journal"), source)[0]
        names = [each["name"] for each in rows[0]["variables"]] if rows else headings(form.names)
        cells, answers = _from_rows(rows, names, form, reader)
    elif hasattr(source, "columns"):
        _check_frame(source, reader, is_limited)
        rows = source.astype(object).where(source.notna(), None).to_dict("records")
        cells, answers = _from_rows(rows, _variables_among(source.columns, form), form, reader)
    elif isinstance(source, tuple | list) and len(source) == 2:
        answers = _answers(source[1], type(reader))
        cells = _cells(source[0], len(answers), form)
    else:
        raise InputError(
            f"known is {source!r:.60}. Give (points, values), a DataFrame or a journal."
        )
    points = domain.numbers(cells)
    if not (is_inside := domain.holds(points)).all():
        warnings.warn(
            f"{np.sum(~is_inside)} of the {len(points)} known points lie outside the bounds, "
            "between whole numbers or beside the choices. They are left out.",
            stacklevel=6,
        )
    return [Evaluation(points[row], answers[row]) for row in np.flatnonzero(is_inside)]


def assessed(known: list[Evaluation], objective: Objective) -> list[Evaluation]:
    """Calls the functions of `constraints=` where their values are not known too."""
    form, functions, completed = objective.form, objective.constraints.functions, []
    for each in known:
        if each.answer is not None and len(each.answer.functions) != len(functions):
            values = tuple(as_vector(g(form.present(form.tree(each.x)))) for g in functions)
            each = each._replace(answer=each.answer._replace(functions=values))
        completed.append(objective.assess(each))
    return completed


def _check_frame(frame: Any, reader: Reader, is_limited: bool) -> None:
    if (wanted := "residuals" if reader.shape else "value") not in frame.columns:
        raise InputError(f"The DataFrame in known has no column {wanted!r}. Give it one.")
    has_constraints = is_limited or {"constraints", "equalities"} & set(frame.columns)
    if "violation" in frame.columns and not has_constraints:
        raise InputError(
            "The DataFrame in known has violations, but not each constraint. Give the run's "
            "journal, or add a column 'constraints' or 'equalities' of lists."
        )


def _variables_among(columns: Any, form: Form) -> list[Any]:
    """A table may have other columns too."""
    names = [name for name in columns if str(name) in set(headings(form.names))]
    return names or [name for name in columns if name not in RESERVED]


def _from_rows(
    rows: list[lines.Line], names: list[Any], form: Form, reader: Reader
) -> tuple[np.ndarray, list[Answer | None]]:
    try:
        answers = [lines.answer_in(row, bool(reader.shape)) for row in rows]
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read the known values: {error}") from error
    return _named_cells(rows, names, form), answers


def _named_cells(rows: list[lines.Line], names: list[Any], form: Form) -> np.ndarray:
    wanted, by_text = headings(form.names), {str(name): name for name in names}
    if set(by_text) == set(wanted):
        names = [by_text[name] for name in wanted]
    elif not (form.is_unnamed and len(names) == len(wanted) and set(wanted).isdisjoint(by_text)):
        raise InputError(
            f"known has the variables {names!r:.200}, but x0 has {wanted!r:.200}. Give the same."
        )
    cells = np.fromiter((row[name] for row in rows for name in names), object)
    return cells.reshape(len(rows), len(names))


def _answers(values: Any, kind: type[Reader]) -> list[Answer]:
    """`values` is a list of what the function returned, or that with a leading axis of points."""
    if isinstance(values, tuple) and not isinstance(values, Outcome) and not kind().shape:
        values = list(values)
    if isinstance(values, list):
        return [read_answer(np.nan if each is None else each, kind()) for each in values]
    first: Any = values.value if isinstance(values, Outcome) else values
    first = first if isinstance(first, list) else next(iter(jax.tree.leaves(first)), None)
    if not np.ndim(first):
        raise InputError(f"The known values are {values!r:.60}. Give one for each point.")
    if not len(first):
        return []
    if isinstance(values, Outcome):  # Here a list has an item for each point.
        values = Outcome(*(np.array(x) if isinstance(x, list) else x for x in values))
    return [
        Answer(*row) for row in zip(*read_answer(values, kind(), (len(first),))[:3], strict=True)
    ]


def _cells(points: Any, count: int, form: Form) -> np.ndarray:
    """From a table, a matrix, a list of points, or one point's form with a leading axis."""
    shape = count, form.dimension
    if hasattr(points, "columns") and len(points) == count:
        rows = points.astype(object).to_dict("records")
        return _named_cells(rows, _variables_among(points.columns, form), form)
    if getattr(points, "shape", None) == shape:
        return np.asarray(points)

    def as_list() -> np.ndarray:
        labelled = form.index is not None
        each = (x[form.index] if labelled and is_series(x) else x for x in points)
        return np.reshape([form.cells(x) for x in each], (len(points), form.dimension))

    readings = [as_list, lambda: form.cells(points, (count,)), lambda: np.array(points, object)]
    if (
        form.discrete
        and isinstance(points, list | tuple)
        and all(hasattr(x, "ndim") for x in points)
    ):
        readings[:2] = readings[1::-1]  # These are columns, as in a result's points.
    for reading in readings:
        with contextlib.suppress(TypeError, ValueError, KeyError):
            if (cells := reading()).shape == shape:
                return cells
    raise InputError(
        f"known has {count} values, but not as many points in the form of x0. Give a list of "
        f"points, or an array of shape {shape}."
    )
