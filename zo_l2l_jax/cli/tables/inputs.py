"""The user's CSV file as the DataFrame and the labels that a model expects."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from zo_l2l_jax.cli.tables.rules import RulesFile, read_rules_file
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import fold
from zo_l2l_jax.data.onnx_strings import holds_string
from zo_l2l_jax.data.table_csv import TextTable, read_table
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.onnx import OnnxModel

_LABEL_HEADERS = ("label", "class", "target", "y")


class Inputs(NamedTuple):
    """A table as the model gets it.

    Attributes:
      text: the file.
      frame: the model's columns. Its index is each row's position in `text`.
      spellings: the same columns as text, in the form in which they are written back.
    """

    text: TextTable
    frame: Any
    spellings: dict[str, list[str]]
    labels: list[Any] | None
    fixed: list[str]
    notes: list[str]
    rules: RulesFile


def load_inputs(config: ConfigDict, model: Adapter) -> Inputs:
    try:
        import pandas as pd

        from zo_l2l_jax.inputs.tables.table import Table
        from zo_l2l_jax.inputs.tables.totals import find_total
    except ImportError:
        raise InputError("Tables need pandas: pip install 'zo-l2l-jax[tables]'.") from None
    text = read_table(Path(config.table), config.decimal)
    fixed, ignored, coded = (
        [text.find(name, f"--{flag}") for name in config[flag] or ()]
        for flag in ("fixed", "ignore", "categorical")
    )
    label_column = _label_column(config, text, ignored, model)
    is_text = _columns([n for n in text.columns if n not in (*ignored, label_column)], text, model)
    frame = pd.DataFrame(
        {n: _texts(text, n, model) if is_text[n] else _numbers(text, n) for n in is_text}
    )
    cells_by_column = list(zip(*(row.cells for row in text.rows), strict=True))
    if (total := find_total(frame, cells_by_column)) is not None:
        raise InputError(
            f"{text.path}, line {text.rows[total].line}: the row looks like a total of the others. "
            "Remove it. If it is data, swap it with a row in the middle."
        )
    frame = frame.astype({name: "category" for name in coded if name in is_text})
    has_labels = label_column and config.labels != "model"
    source = f"the column {label_column!r}" if has_labels else "the model's own predictions"
    notes = [
        f"{len(frame)} row(s). The model gets the columns {', '.join(is_text)}.",
        f"Labels: {source} (--labels).",
    ]
    fixed, rules = [name for name in fixed if name in is_text], RulesFile({}, [])
    if config.rules:
        rules = read_rules_file(Path(config.rules), text)
        # A broken row is to end the run now, and not when its group's turn comes.
        lines = [f"in line {row.line}" for row in text.rows]
        Table(frame.set_axis(lines), None, fixed, None, rules.rules)
        notes.append(f"Rules (--rules) for: {', '.join(rules.rules)}.")
    settled = [*fixed, *(c for n, rule in rules.rules.items() for c in rule.get("one_hot", [n]))]
    if counts := [name for name in frame.select_dtypes("integer") if name not in settled]:
        notes.append(f"Counts, not codes (--categorical): {', '.join(counts)}.")
    spellings = {n: (text.verbatim if is_text[n] else text.with_decimal_points)(n) for n in is_text}
    labels = _labels(text, label_column, model) if label_column else None
    return Inputs(text, frame, spellings, labels, fixed, notes, rules)


def _columns(names: list[str], text: TextTable, model: Adapter) -> dict[str, bool]:
    """The columns that the model takes, and whether it takes each as text."""
    if not isinstance(model, OnnxModel):  # No other kind declares its columns.
        return {name: text.holds_text(name) for name in names}
    if not model.columns:
        if model.shape[-1] not in (None, len(names)):
            raise InputError(
                f"The model takes {model.shape[-1]} columns, but {text.path} has {len(names)}: "
                f"{', '.join(names):.300}. Name the labels with --labels, others with --ignore."
            )
        return dict.fromkeys(names, False)
    matched = model.match_columns(names)
    if missing := [each for each in model.columns if each not in matched]:
        raise InputError(f"The model takes the column {missing[0]!r}, which {text.path} lacks.")
    dtypes = {name: model.columns[each] for each, name in matched.items()}
    return {name: dtypes[name] == "object" for name in names if name in dtypes}


def _numbers(text: TextTable, name: str) -> list[Any]:
    values = text.numbers(name)
    return values if None not in values else [float("nan" if v is None else v) for v in values]


def _texts(text: TextTable, name: str, model: Adapter) -> list[str | None]:
    """Cells as they are written, unless the model knows them only without their padding.

    Whether " Private" was stripped for training, only the categories in the model's file show.
    """
    if not isinstance(model, OnnxModel):
        return [cell or None for cell in text.verbatim(name)]
    pairs = list(zip(text.verbatim(name), text.texts(name), strict=True))
    file, cells = model.files[0].read_bytes(), dict(pairs).items()
    padded = {old: new for old, new in cells if new and new != old and not holds_string(file, old)}
    cleaned = {old: new for old, new in padded.items() if holds_string(file, new)}
    if cleaned:
        old, new = next(iter(cleaned.items()))
        warnings.warn(
            f"In the column {name!r} the model knows {new!r} but not {old!r}, so it gets such "
            "cells without their padding or marks.",
            stacklevel=2,
        )
    return [cleaned.get(old, old or None) for old, _ in pairs]


def _label_column(
    config: ConfigDict, text: TextTable, ignored: list[str], model: Adapter
) -> str | None:
    if config.labels not in (None, "model"):
        return text.find(config.labels, "--labels")
    taken = []
    if isinstance(model, OnnxModel):
        if not model.columns and model.shape[-1] == len(text.columns) - len(ignored):
            return None
        taken = [*model.match_columns(n for n in text.columns if n not in ignored).values()]
    headed = {fold(name): name for name in text.columns if name not in taken}
    return next((headed[header] for header in _LABEL_HEADERS if header in headed), None)


def _labels(text: TextTable, column: str, model: Adapter) -> list[Any]:
    is_text = model.has_text_classes if isinstance(model, OnnxModel) else text.holds_text(column)
    labels = _texts(text, column, model) if is_text else text.numbers(column)
    if None in labels:
        line = text.rows[labels.index(None)].line
        raise InputError(f"{text.path}, line {line}: the row has no label. Fill in or remove it.")
    return labels
