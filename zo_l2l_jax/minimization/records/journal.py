"""A file that holds every evaluation of a run before the run uses it."""

import itertools
import math
import os
import threading
from typing import Any, NamedTuple

import filelock
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike, local_path
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.kinds import Choice
from zo_l2l_jax.minimization.objective import Evaluation, Objective
from zo_l2l_jax.minimization.records import lines
from zo_l2l_jax.minimization.records.table import headings

SEARCH, UNCERTAINTY = "search", "uncertainty"  # The stages: what an evaluation was made for.

_KINDS = ("real", "integer", "choice")
_REMEDY = "Give a new journal. If the function is the same, give this one as known=."


class Entry(NamedTuple):
    """One line. `Backlog` explains the `leg`."""

    evaluation: Evaluation
    stage: str
    leg: int
    seconds: float | None


class Journal:
    """Holds the file's lock until it is closed. It changes the file only to add an evaluation.

    Attributes:
      path: the file.
      entries: those that it had when it was opened.
    """

    def __init__(self, path: PathLike, domain: Domain, objective: Objective) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"journal is {path!r:.60}. Give the path of a file.")
        self.path, self._domain, self._objective = local_path(path).resolve(), domain, objective
        self._headings, self._writing = headings(domain.form.names), threading.Lock()
        self._lock = filelock.FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
        self._file: Any = None
        self._end = 0, 0  # The bytes and the number of the sound lines.
        self._lacks_newline = self._may_be_torn = self._has_layout = False
        self.entries: list[Entry] = []
        try:
            self._open()
            self._read()
        except BaseException:
            self.close()
            raise

    def append(self, entries: list[Entry]) -> None:
        """Returns once they are on disk. Any thread may call it."""
        with self._writing:
            if self._file is None:  # An interrupted run has left this call behind.
                return
            descriptor, (size, count) = self._file.fileno(), self._end
            data = b"\n" * self._lacks_newline + b"".join(
                lines.encode(number, self._fields(number, entry))
                for number, entry in enumerate(entries, count)
            )
            if self._may_be_torn:
                self._file.truncate(size)
            self._may_be_torn, written = True, 0
            while written < len(data):
                written += self._file.write(data[written:])
            self._end, self._lacks_newline = (size + len(data), count + len(entries)), False
            self._may_be_torn = False
        os.fsync(descriptor)  # This is slow, and must not keep other results from being written.

    def close(self) -> None:
        with self._writing:
            if self._file is not None:
                self._file.close()
            self._file = None
        self._lock.release()

    def _open(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("a+b", buffering=0)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or give each its own journal."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write the journal {self.path}: {error.strerror}. Check the path."
            ) from error
        if os.name == "posix":  # Or a crash of the machine could lose the new file's name.
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _read(self) -> None:
        content, reader = self.path.read_bytes(), self._objective.reader
        read, size = lines.decode(content, self.path)
        self._end, self._lacks_newline = (size, len(read)), content[:size][-1:] not in (b"", b"\n")
        self._may_be_torn = size < len(content)
        finite = next((line for line in read if line["value"] is not None), None)
        self._has_layout = finite is not None
        if read:
            self._check_variables(read[0]["variables"])
        if finite is not None:
            self._check_answer(finite)
            reader.layout = finite.get("layout")
        cells = np.array([[line[name] for name in self._headings] for line in read], object)
        rows = self._domain.numbers(cells.reshape(len(read), len(self._headings)))
        for x, line in zip(rows, read, strict=True):
            evaluation = Evaluation(x, lines.answer_in(line, bool(reader.shape)), line.get("error"))
            self.entries.append(Entry(evaluation, line["stage"], line.get("leg", 0), None))

    def _variables(self) -> list[dict[str, Any]]:
        domain, described = self._domain, []
        for place, name in enumerate(self._headings):
            entry: dict[str, Any] = {"name": name, "kind": _KINDS[domain.kind[place]]}
            if isinstance(variable := domain.form.discrete.get(place), Choice):
                entry["choices"] = variable._labels
            else:
                entry |= {"low": _finite(domain.lower[place]), "high": _finite(domain.upper[place])}
            described.append(entry)
        return described

    def _check_variables(self, stored: list[dict[str, Any]]) -> None:
        for old, new in itertools.zip_longest(stored, self._variables(), fillvalue="nothing"):
            if old != new:
                raise InputError(
                    f"{self.path} is of other variables: it has {old} where x0 has {new}. {_REMEDY}"
                )

    def _check_answer(self, line: lines.Line) -> None:
        objective = self._objective
        if ("residuals" in line) != bool(objective.reader.shape):
            writer = "least_squares" if "residuals" in line else "minimize"
            raise InputError(f"{self.path} was written by {writer}. Call that, or give a new one.")
        if (count := len(line.get("functions", ()))) != len(objective.constraints.functions):
            raise InputError(
                f"{self.path} is of a run with {count} nonlinear constraints. {_REMEDY}"
            )

    def _fields(self, number: int, entry: Entry) -> lines.Line:
        each, stage, leg, seconds = entry
        columns = self._domain.form.columns(each.x[None], as_text=True)
        fields = {name: cell.item() for name, cell in zip(self._headings, columns, strict=True)}
        fields |= {"value": _finite(each.value), **lines.answer_fields(each.answer)}
        layout = None
        if each.answer is not None and not self._has_layout:
            layout, self._has_layout = self._objective.reader.layout, True
        optional = {
            "violation": _finite(each.violation) if self._objective.constraints.exist else None,
            "error": each.error,
            "seconds": seconds and round(seconds, 6),
            "stage": stage,
            "leg": leg or None,
            "variables": None if number else self._variables(),
            "layout": layout,
        }
        return fields | {name: value for name, value in optional.items() if value is not None}


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
