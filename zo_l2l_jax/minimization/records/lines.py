"""The journal's format: a line of JSON for each evaluation, with a number and a checksum."""

import json
import math
import zlib
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.minimization.reading import Answer

VERSION = 1
_OPENING, _BEFORE_CHECK = b'{"journal":', b',"check":'

Line = dict[str, Any]


def encode(number: int, fields: Line) -> bytes:
    line = {"journal": VERSION, "evaluation": number, **fields}
    body = json.dumps(line, separators=(",", ":"), allow_nan=False).encode()[:-1]
    return b"%s%s%d}\n" % (body, _BEFORE_CHECK, zlib.crc32(body))


def decode(content: bytes, path: PathLike) -> tuple[list[Line], int]:
    """The lines, and how many bytes they take without a torn last one."""
    *texts, tail = content.split(b"\n")
    # A crash leaves the beginning of a line, and on some file systems zeros after it.
    beginning = tail.rstrip(b"\0")[: len(_OPENING)]
    is_torn = _OPENING.startswith(beginning) and not tail.partition(_BEFORE_CHECK)[2].count(b"}")
    lines: list[Line] = []
    for place, text in enumerate(texts + [tail] * (not is_torn), 1):
        if text.strip():
            lines.append(_decode_line(text.strip(), len(lines), f"Line {place} of {path}"))
    return lines, len(content) - len(tail) * is_torn


def _decode_line(text: bytes, number: int, where: str) -> Line:
    if number == 0 and not text.startswith(_OPENING):
        raise InputError(f"{where} is not that of a journal. Give a journal, or a new file name.")
    try:
        line = json.loads(text)
        version, check = int(line["journal"]), line.get("check")
    except (ValueError, TypeError, KeyError):
        line, version, check = {}, VERSION, None
    if version > VERSION:
        raise InputError(f"{where} has format {version}, of a later release. Upgrade zo-l2l-jax.")
    if check != zlib.crc32(text.rpartition(_BEFORE_CHECK)[0]) or line["evaluation"] != number:
        raise InputError(
            f"{where} is damaged or out of order. Restore the file, or read its sound lines with "
            "pandas and give them as known=, with a new journal."
        )
    return line


def answer_fields(answer: Answer | None) -> Line:
    """Those that an answer has beside its value."""
    if answer is None:
        return {}
    fields = {
        "residuals": answer.output.tolist() if np.ndim(answer.output) else [],
        "constraints": answer.constraints.tolist(),
        "equalities": answer.equalities.tolist(),
        "functions": [values.tolist() for values in answer.functions],
    }
    return {name: values for name, values in fields.items() if values}


def answer_in(line: Line, has_residuals: bool) -> Answer | None:
    """Undoes `answer_fields`. It also reads a row of a DataFrame, which has NaN for a gap."""

    def listed(name: str) -> Any:
        cell = line.get(name)
        return [] if cell is None or (isinstance(cell, float) and math.isnan(cell)) else cell

    def vector(cell: Any) -> np.ndarray:
        return np.array(cell, np.float64).ravel()

    output = vector(listed("residuals")) if has_residuals else np.array(line["value"], np.float64)
    if has_residuals and not len(output) and np.isfinite(vector(line.get("value"))).all():
        raise InputError("Earlier evaluations have values, but a fit needs their residuals.")
    parts = vector(listed("constraints")), vector(listed("equalities"))
    answer = Answer(output, *parts, tuple(map(vector, listed("functions"))))
    return answer if output.size and answer.is_finite else None
