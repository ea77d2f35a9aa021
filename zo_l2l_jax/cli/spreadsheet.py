"""CSV files that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable
from typing import Any


def to_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    table = text.getvalue()
    # Without a byte-order mark Excel misreads accents; with one, some scripts misread the header.
    return table.encode("ascii" if table.isascii() else "utf-8-sig", "backslashreplace")


def as_text(cell: Any) -> Any:
    """Keeps a spreadsheet from running a string as a formula. Numbers stay numbers."""
    if not isinstance(cell, str):
        return cell
    is_risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_risky else cell
