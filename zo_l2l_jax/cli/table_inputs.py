"""The user's CSV file as the DataFrame and the labels that an ONNX model expects."""

from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.label_csv import fold
from zo_l2l_jax.data.table_csv import TextTable, read_table
from zo_l2l_jax.models.onnx import OnnxModel

_LABEL_HEADERS = ("label", "class", "target", "y")


class TableInputs(NamedTuple):
    """`frame` holds the model's columns, and its index is each row's position in `text`."""

    text: TextTable
    frame: Any
    labels: list[Any] | None
    fixed: list[str]
    notes: list[str]


def load_table(config: ConfigDict, model: OnnxModel) -> TableInputs:
    try:
        import pandas as pd
    except ImportError:
        raise InputError("Tables need pandas: pip install 'zo-l2l-jax[tables]'.") from None
    text = read_table(Path(config.table), config.decimal)
    fixed, ignored = (
        [_find(name, text, flag) for name in config[flag] or ()] for flag in ("fixed", "ignore")
    )
    label_column = _label_column(config, text, model)
    names = [name for name in text.names if name not in (*ignored, label_column)]
    if model.columns:
        names = [name for name in names if model.column_of(name)]
        if missing := [each for each in model.columns if each not in map(model.column_of, names)]:
            raise InputError(f"The model takes the column {missing[0]!r}, which {text.path} lacks.")
    elif model.shape[-1] not in (None, len(names)):
        raise InputError(
            f"The model takes {model.shape[-1]} columns, but {text.path} has {len(names)}: "
            f"{', '.join(names):.300}. Name the labels' with --labels, and others with --ignore."
        )
    is_text = {name: model.columns.get(model.column_of(name) or "") == "object" for name in names}
    frame = pd.DataFrame({n: text.texts(n) if is_text[n] else _numbers(text, n) for n in names})
    source = f"the column {label_column!r}" if label_column else "the model's own predictions"
    notes = [
        f"{len(frame)} row(s). The model gets the columns {', '.join(names)}.",
        f"Labels: {source} (--labels).",
    ]
    labels = _labels(text, label_column, model) if label_column else None
    return TableInputs(text, frame, labels, [name for name in fixed if name in names], notes)


def _numbers(text: TextTable, name: str) -> list[Any]:
    values = text.numbers(name)
    return values if None not in values else [float("nan" if v is None else v) for v in values]


def _label_column(config: ConfigDict, text: TextTable, model: OnnxModel) -> str | None:
    if config.labels not in (None, "model"):
        return _find(config.labels, text, "labels")
    is_input = not model.columns and model.shape[-1] == len(text.names) - len(config.ignore or ())
    headed = {fold(name): name for name in text.names if not model.column_of(name)}
    return None if is_input else next((headed[h] for h in _LABEL_HEADERS if h in headed), None)


def _labels(text: TextTable, column: str, model: OnnxModel) -> list[Any]:
    labels = text.texts(column) if model.has_text_classes else text.numbers(column)
    if None in labels:
        line = text.rows[labels.index(None)].line
        raise InputError(f"{text.path}, line {line}: the row has no label. Fill in or remove it.")
    return labels


def _find(name: str, text: TextTable, flag: str) -> str:
    matches = [each for each in text.names if fold(each) == fold(name)]
    if not matches:
        raise InputError(
            f"--{flag} names {name!r}, but the columns of {text.path} are "
            f"{', '.join(text.names):.300}."
        )
    return name if name in matches else matches[0]
