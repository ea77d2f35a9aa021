"""Reads a table of file names and labels, as spreadsheets save it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import Row, fold, read_text, split_rows

# In order of preference, without case, spaces or punctuation.
_LABEL_HEADERS = (
    *("label", "labels", "truelabel", "classid", "classindex", "class"),
    *("classname", "category", "y", "target"),
)
_FILE_HEADERS = ("file", "filename", "path", "image", "imageid", "name", "id")


def read_label_csv(path: Path, names: Sequence[str]) -> list[str]:
    """Returns the label, as text, of each of the image files `names`.

    The delimiter and the column of file names are those that name the most
    images. Rows that name none (titles, totals, other images) are passed over,
    which is safe because every image must have a row.
    """
    # A wrong guess at the encoding cannot mislabel: a misread name matches nothing.
    text = read_text(path)
    index = _ImageIndex(names)
    tables = [split_rows(text, delimiter, path) for delimiter in ",;\t|"]
    rows, file_column = max(
        ((rows, column) for rows in tables for column in range(_width(rows))),
        key=lambda choice: _rate_file_column(choice[0], choice[1], index),
        default=([], 0),
    )
    named = [(row, i) for row in rows if (i := index.find(row.cell(file_column))) is not None]
    if missing := sorted(set(range(len(names))) - {image for _, image in named}):
        raise InputError(
            f"{path} has no row for {names[missing[0]]} ({len(missing)} of {len(names)} "
            "images lack one). Each image needs a row with its path and its label; "
            "if it has one, save the table as CSV UTF-8."
        )
    label_column = _find_label_column(rows, [row for row, _ in named], file_column, path)

    labels: dict[int, str] = {}
    for row, image in named:
        label = row.cell(label_column)
        if not label:
            raise InputError(f"{path}, line {row.line}: {names[image]} has no label.")
        if labels.setdefault(image, label) != label:
            raise InputError(
                f"{path}, line {row.line}: {names[image]} is labelled both "
                f"{labels[image]!r} and {label!r}; remove one of the rows."
            )
    return [labels[image] for image in range(len(names))]


class _ImageIndex:
    """Finds an image by its path, or by any short form that only it has."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {name: image for image, name in enumerate(names)}
        self._loose: dict[str, set[int]] = defaultdict(set)
        for image, name in enumerate(names):
            path = PurePosixPath(fold(name))
            # A spreadsheet turns the stem 007 into 7.
            number = str(int(path.stem)) if path.stem.isdecimal() else path.stem
            for form in (path, path.with_suffix(""), path.name, path.stem, number):
                self._loose[str(form)].add(image)
        self._paths = {fold(name) for name in names}

    def find(self, cell: str) -> int | None:
        if cell in self._exact:
            return self._exact[cell]
        parts = fold(cell).replace("\\", "/").split("/")
        # Leading folders are dropped only to reach an image's whole path.
        tails = ("/".join(parts[start:]) for start in range(len(parts)))
        form = next((tail for tail in tails if tail in self._paths), "/".join(parts))
        images = self._loose.get(form, ())
        return next(iter(images)) if len(images) == 1 else None


def _width(rows: list[Row]) -> int:
    return max((len(row.cells) for row in rows), default=0)


def _header_key(cell: str) -> str:
    return re.sub(r"[\W_]", "", fold(cell))


def _rate_file_column(rows: list[Row], column: int, index: _ImageIndex) -> tuple[int, ...]:
    """Row numbers and labels can also match images called 0.png, 1.png, ..."""
    cells = {row.cell(column) for row in rows}
    found = {cell: image for cell in cells if (image := index.find(cell)) is not None}
    return (
        len(set(found.values())),
        any(not cell.isdecimal() for cell in found),
        any(_header_key(cell) in _FILE_HEADERS for cell in cells),
    )


def _find_label_column(rows: list[Row], named: list[Row], file_column: int, path: Path) -> int:
    filled = [
        column
        for column in range(_width(named))
        if column != file_column and any(row.cell(column) for row in named)
    ]
    above = [row for row in rows if row.line < named[0].line]
    for header in _LABEL_HEADERS:
        for row in above:
            keys = [_header_key(cell) for cell in row.cells]
            if len(keys) > 1 and keys.count(header) == 1 and row.cell(file_column):
                return keys.index(header)
    if len(filled) != 1:
        raise InputError(f"Cannot tell which column of {path} holds the labels. Head it 'label'.")
    return filled[0]
