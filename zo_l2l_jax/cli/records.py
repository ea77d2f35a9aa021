"""What is kept of each input's attack, so that a run can resume."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import zo_l2l_jax as zo
from zo_l2l_jax.cli.options import naming_flags


class Record(NamedTuple):
    """One input's part of an `AttackResult`. Stored as a list, so new fields go last."""

    name: Any
    status: str
    label: Any
    prediction: Any
    queries: int
    adversarial_file: str
    history: list[list[float]]
    surrogate_passes: int = 0
    feedback: str = "scores"
    changes: dict[str, Any] | None = None  # The new values of a row's changed columns.
    reason: str = ""  # Why it is inconclusive.
    smaller_radii: Sequence[Sequence[str]] = ()  # The status and the reason within each.
    attacker: str = ""  # Releases up to 0.2.0 stored neither it nor their own version.
    release: str = ""
    gradients_are_masked: bool = False

    @classmethod
    def of(cls, name: Any, result: zo.AttackResult, i: int) -> "Record":
        return cls(
            name=name,
            status=str(result.status[i]),
            label=result.labels.tolist()[i],
            prediction=result.predictions.tolist()[i],
            queries=int(result.queries[i]),
            adversarial_file="",
            history=result.history[i].tolist(),
            surrogate_passes=0 if (passes := result.surrogate_passes) is None else int(passes[i]),
            feedback=result.feedback,
            reason=naming_flags(str(result.reasons[i])),
            smaller_radii=[
                (str(point.status[i]), naming_flags(str(point.reasons[i])))
                for point in result.curve[:-1]
            ],
            attacker=result.attacker,
            release=zo.__version__,
            gradients_are_masked=bool(result.gradients_are_masked),
        )

    @property
    def first_success(self) -> float:
        return self.history[0][0] if self.history else math.inf

    @property
    def distortion(self) -> float:
        return self.history[-1][1] if self.history else math.inf

    @property
    def verdicts(self) -> list[Sequence[str]]:
        """The status and the reason within each radius, from the smallest."""
        return [*self.smaller_radii, (self.status, self.reason)]

    @property
    def was_attacked(self) -> bool:
        return self.status in ("success", "failure", "inconclusive")


def read_saved(folder: Path) -> dict[int, Record]:
    """The records in files named `START-STOP.json`, by position. A damaged file counts as none."""
    saved: dict[int, Record] = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if match := re.fullmatch(r"(\d+)(?:-(\d+))?\.json", path.name):
            try:
                records = [_read(entry) for entry in json.loads(path.read_bytes())]
                start = int(match[1])
                positions = range(start, int(match[2] or start + len(records)))
                saved |= dict(zip(positions, records, strict=True))
            except (ValueError, TypeError, KeyError):
                continue
    return saved


def _read(entry: Any) -> Record:
    if isinstance(entry, dict):  # Release 0.2.0 stored a table's rows so, in `START.json`.
        return Record(*entry["record"])._replace(changes=entry["changes"])
    return Record(*entry)
