"""Reads a table of features as people save it, or says which line is in the way."""

import collections
import dataclasses
import re
from pathlib import Path
from typing import Any

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import Row, read_text, split_rows

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
_TRUTHS = {"true": True, "false": False}


@dataclasses.dataclass
class TextTable:
    """A header and rows of equal length. `decimal` is the decimal mark, or None if in doubt."""

    path: Path
    names: list[str]
    rows: list[Row]
    decimal: str | None

    def texts(self, name: str) -> list[str | None]:
        column = self.names.index(name)
        return [row.cells[column] or None for row in self.rows]

    def numbers(self, name: str) -> list[Any]:
        """A column of numbers or booleans, with None for its empty cells."""
        column = self.names.index(name)
        return [self._number(row.cells[column], row.line, name) for row in self.rows]

    def _number(self, cell: str, line: int, name: str) -> Any:
        if cell.lower() in _EMPTY or cell.lower() in _TRUTHS:
            return _TRUTHS.get(cell.lower())
        readings = {as_number(cell, mark) for mark in self.decimal or ".,"} - {None}
        if len(readings) == 1:
            return readings.pop()
        place = f"{self.path}, line {line}: {cell!r} in the column {name!r}"
        if readings:
            raise InputError(f"{place} can be read in two ways. Set --decimal=. or --decimal=,")
        raise InputError(
            f"{place} is no number{f' with the decimal mark {self.decimal!r}' * bool(self.decimal)}"
            ". Correct it, remove units and totals, or leave the column out with --ignore."
        )


def read_table(path: Path, decimal: str | None = None) -> TextTable:
    """Titles above the header, empty rows and columns without a heading are passed over."""
    text = read_text(path)
    if garbled := re.search("[ÂÃ][\xa1-\xbf]", text):  # UTF-8 that was read as Windows-1252.
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"{path}, line {line}: the file mixes encodings. Save it as CSV UTF-8.")
    tables = {mark: _filled(split_rows(text, mark, path)) for mark in "\t;|,"}
    delimiter = max(tables, key=lambda mark: _evenness(tables[mark]))
    rows = tables[delimiter]
    header = _find_header(rows, path)
    columns = [i for i, name in enumerate(header.cells) if name]
    names = [header.cells[i] for i in columns]
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"{path}, line {header.line}: two columns are called {repeated[0]!r}.")
    body = [row for row in rows if row.line > header.line and row.cells != header.cells]
    for row in body:
        if len(row.cells) <= columns[-1] or any(row.cells[columns[-1] + 1 :]):
            raise InputError(
                f"{path}, line {row.line}: the row has {len(row.cells)} cell(s), but the header in "
                f"line {header.line} has {columns[-1] + 1}. Remove notes, and quote any cell that "
                f"holds {delimiter!r}."
            )
    if not body:
        raise InputError(f"{path} has no rows below its header in line {header.line}.")
    body = [Row(row.line, [row.cells[i] for i in columns]) for row in body]
    return TextTable(path, names, body, decimal or _decimal_mark(body, delimiter))


def as_number(cell: str, decimal: str) -> int | float | None:
    """Reads a number with this decimal mark, and perhaps with its thousands set apart."""
    cell = cell.replace("\u2212", "-")
    apart = "[" + {".": ",", ",": "."}[decimal] + " '\u00a0\u202f\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}({apart}\d{{3}})+"
    mark = re.escape(decimal)
    if not re.fullmatch(rf"[+-]?(({whole})({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", cell):
        return None
    plain = re.sub(apart, "", cell).replace(",", ".")
    return int(plain) if re.fullmatch(r"[+-]?\d{1,18}", plain) else float(plain)


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(row.cells)]


def _evenness(rows: list[Row]) -> int:
    """How many rows have the usual number of cells."""
    widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(widths.values(), default=0)


def _find_header(rows: list[Row], path: Path) -> Row:
    """The first row that is as full as any, but for a heading over row numbers."""
    counts = [sum(map(bool, row.cells)) for row in rows]
    widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    most = _evenness(rows)
    usual = max(
        (n for row, n in zip(rows, counts, strict=True) if widths[len(row.cells)] == most),
        default=0,
    )
    for row, count in zip(rows, counts, strict=True):
        if count > 1 and count + (not row.cells[0]) >= usual:
            numbers = sum(
                as_number(c, ".") is not None or as_number(c, ",") is not None for c in row.cells
            )
            if 2 * numbers < count or [c for c in row.cells if c][:2] == ["0", "1"]:
                return row
            break
    raise InputError(f"{path} has no header. Put a row with the columns' names above its rows.")


def _decimal_mark(rows: list[Row], delimiter: str) -> str | None:
    """The mark that more cells can only be read with. 1,234 and 1.234 show nothing."""
    cells = {cell for row in rows for cell in row.cells if "," in cell or "." in cell}
    points, commas = (sum(as_number(c, mark) is not None for c in cells) for mark in ".,")
    if points != commas:
        return "." if points > commas else ","
    return "." if delimiter == "," else None
