"""The rows and cells of a CSV file, however a spreadsheet has saved it."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import read_bytes


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_text(path: Path) -> str:
    """Decodes UTF-8, UTF-16, UTF-32 or else Windows-1252."""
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


def split_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from error


def _clean(cell: str) -> str:
    """Drops padding, and the marks by which spreadsheets keep a cell as text."""
    cell = re.sub("[\ufeff\u200b\x1a\x00]", "", cell).strip()
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell)
