"""Reads a table of file names and labels, as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import read_bytes

# In order of preference, without case, spaces or punctuation.
_LABEL_HEADERS = (
    *("label", "labels", "truelabel", "classid", "classindex", "class"),
    *("classname", "category", "y", "target"),
)
_FILE_HEADERS = ("file", "filename", "path", "image", "imageid", "name", "id")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_label_csv(path: Path, names: Sequence[str]) -> list[str]:
    """Returns the label, as text, of each of the image files `names`.

    The delimiter and the column of file names are those that name the most
    images. Rows that name none (titles, totals, other images) are passed over,
    which is safe because every image must have a row.
    """
    text = read_text(path)
    index = _ImageIndex(names)
    tables = [_split(text, delimiter, path) for delimiter in ",;\t|"]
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


def read_text(path: Path) -> str:
    """Decodes UTF-8, UTF-16, UTF-32 or else Windows-1252.

    That last guess cannot mislabel an image: names are only ever matched against
    files and classes, so a wrong one ends in an error.
    """
    data = read_bytes(path, "list")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook; save it as CSV UTF-8.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def fold(name: str) -> str:
    """Removes the differences that typing and file systems make to a name."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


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


def _split(text: str, delimiter: str, path: Path) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [_Row(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from error


def _clean(cell: str) -> str:
    """Drops padding, and the marks by which spreadsheets keep a cell as text."""
    cell = re.sub("[\ufeff\u200b\x1a]", "", cell).strip()
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell)


def _width(rows: list[_Row]) -> int:
    return max((len(row.cells) for row in rows), default=0)


def _header_key(cell: str) -> str:
    return re.sub(r"[\W_]", "", fold(cell))


def _rate_file_column(rows: list[_Row], column: int, index: _ImageIndex) -> tuple[int, ...]:
    """Row numbers and labels can also match images called 0.png, 1.png, ..."""
    cells = {row.cell(column) for row in rows}
    found = {cell: image for cell in cells if (image := index.find(cell)) is not None}
    return (
        len(set(found.values())),
        any(not cell.isdecimal() for cell in found),
        any(_header_key(cell) in _FILE_HEADERS for cell in cells),
    )


def _find_label_column(rows: list[_Row], named: list[_Row], file_column: int, path: Path) -> int:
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
