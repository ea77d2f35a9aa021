"""Reads a table of features as people save it, or says which line is in the way."""

import collections
import dataclasses
import re
from pathlib import Path
from typing import Any

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import Row, clean, fold, read_text, split_rows

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
_TRUTHS = {"true": True, "false": False}


@dataclasses.dataclass
class TextTable:
    """A header and rows of equal length.

    Attributes:
      columns: the position of each column that has a heading, by its name.
      decimal: the decimal mark, or None if it is in doubt.
    """

    path: Path
    header: Row
    rows: list[Row]
    columns: dict[str, int]
    decimal: str | None

    def find(self, name: str, asker: str) -> str:
        """The column that a user means by `name`, which may be in another case."""
        matches = [each for each in self.columns if fold(each) == fold(clean(name))]
        if name not in matches and len(matches) != 1:
            raise InputError(
                f"{asker} names {name!r}, but the columns of {self.path} are "
                f"{', '.join(self.columns):.300}."
            )
        return name if name in matches else matches[0]

    def texts(self, name: str) -> list[str | None]:
        """A column without its padding, with None for its empty cells."""
        return [row.cells[self.columns[name]] or None for row in self.rows]

    def verbatim(self, name: str) -> list[str]:
        return [row.verbatim[self.columns[name]] for row in self.rows]

    def holds_text(self, name: str) -> bool:
        """Whether most of a column's filled cells are neither numbers nor booleans."""
        cells = [cell.lower() for cell in self.texts(name) if cell and cell.lower() not in _EMPTY]
        words = [cell for cell in cells if cell not in _TRUTHS and as_number(cell, ".,") is None]
        return 2 * len(words) > len(cells)

    def numbers(self, name: str) -> list[Any]:
        """A column of numbers or booleans, with None for its empty cells."""
        return [self._number(row.cells[self.columns[name]], row.line, name) for row in self.rows]

    def with_decimal_points(self, name: str) -> list[str]:
        """A column of numbers, verbatim but for decimal commas and separators of thousands."""
        plain = (_plain(cell or "", self.decimal or ".,") for cell in self.texts(name))
        pairs = zip(self.verbatim(name), plain, strict=True)
        return [old if new in (None, old.strip()) else str(new) for old, new in pairs]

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
    """Titles above the header and empty rows are passed over."""
    text = read_text(path)
    if garbled := re.search("[ÂÃ][\xa1-\xbf]", text):  # UTF-8 that was read as Windows-1252.
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"{path}, line {line}: the file mixes encodings. Save it as CSV UTF-8.")
    tables = {mark: _filled(split_rows(text, mark, path)) for mark in "\t;|,"}
    delimiter = max(tables, key=lambda mark: _evenness(tables[mark]))
    rows = tables[delimiter]
    header = _find_header(rows, path)
    if "\n" in rows[-1].verbatim[-1] and not text.rstrip(f"{delimiter} \r\n").endswith('"'):
        raise InputError(f"{path}: a quote below line {[header, *rows][-2].line} is never closed.")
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
    header, *body = (_cut(row, columns[-1] + 1) for row in (header, *body))
    decimal = decimal or _decimal_mark(body, delimiter)
    return TextTable(path, header, body, dict(zip(names, columns, strict=True)), decimal)


def as_number(cell: str, marks: str) -> int | float | None:
    """Reads a number with one of these decimal marks, and perhaps with its thousands set apart."""
    if (plain := _plain(cell, marks)) is None:
        return None
    is_int64 = re.fullmatch(r"[+-]?\d{1,19}", plain) and abs(int(plain)) < 2**63
    return int(plain) if is_int64 else float(plain)


def _plain(cell: str, marks: str) -> str | None:
    """The same digits as Python writes them, or None if the cell is no number."""
    cell = cell.replace("\u2212", "-")
    for mark in marks:
        apart = "[" + {".": ",", ",": "."}[mark] + " '\u00a0\u202f\u2019]"
        whole = rf"\d+|[1-9]\d{{0,2}}({apart}\d{{3}})+"
        if re.fullmatch(rf"[+-]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", cell):
            return re.sub(apart, "", cell).replace(",", ".")
    return None


def _cut(row: Row, width: int) -> Row:
    return Row(row.line, row.cells[:width], row.verbatim[:width])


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
            numbers = sum(as_number(cell, ".,") is not None for cell in row.cells)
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
