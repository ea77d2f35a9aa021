"""The rows and cells of a CSV file, however a spreadsheet has saved it."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import read_bytes

_END_OF_FILE = "\x1a\x00"  # Old programs end a file with the one, or pad it with the other.


class Row(NamedTuple):
    """`cells` are cleaned, for reading names and numbers. `verbatim` are the same as written."""

    line: int
    cells: list[str]
    verbatim: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_text(path: Path, what: str = "list") -> str:
    """Decodes UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    data = read_bytes(path, what)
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


def split_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    def read(skips_spaces: bool) -> list[tuple[int, list[str]]]:
        lines = io.StringIO(text.rstrip(_END_OF_FILE), newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces)
        return [(reader.line_num, cells) for cells in reader]

    try:
        rows, padded = read(skips_spaces=True), dict(read(skips_spaces=False))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from error
    # The two differ in length where a space stands before a quoted cell that holds the delimiter.
    return [
        Row(n, list(map(clean, row)), padded[n] if len(padded.get(n, ())) == len(row) > 0 else row)
        for n, row in rows
    ]


def clean(cell: str) -> str:
    """Drops padding, and the marks by which spreadsheets keep a cell as text."""
    cell = re.sub("[\ufeff\u200b\x1a\x00]", "", cell).strip()
    return re.sub(r"""^="(.*)"$|^'(.*)'$|^'(?=[\d=+@-])""", r"\1\2", cell)


def fold(name: str) -> str:
    """Removes the differences that typing and file systems make to a name."""
    return unicodedata.normalize("NFKC", name).casefold().strip()
