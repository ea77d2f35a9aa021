"""CSV files that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from zo_l2l_jax.data.table_csv import as_number

# Where semicolons or tabs part the cells, a spreadsheet starts a new one inside our quotes.
_BEFORE_A_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=(?:[^\S\t\r\n]|")*[=+@-])')


def to_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([as_text(str(cell)) for cell in row] for row in rows)
    table = text.getvalue()
    # Without a byte-order mark Excel misreads accents; with one, some scripts misread the header.
    return table.encode("ascii" if table.isascii() else "utf-8-sig", "backslashreplace")


def as_text(cell: str) -> str:
    """Puts an apostrophe before what a spreadsheet would run. It runs no number or lone sign."""
    bare = cell.strip(" ").removesuffix("%")
    is_inert = bare in ("+", "-") or as_number(bare, ".,") is not None
    return cell if is_inert else _BEFORE_A_FORMULA.sub("'", cell)
