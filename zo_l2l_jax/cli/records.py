"""What is kept of each image's attack, and the totals."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Record(NamedTuple):
    """One image's row of the table, and its `AttackResult.history`. Stored as a list."""

    image: str
    status: str
    label: int
    prediction: int
    queries: int
    adversarial_file: str
    history: list[list[float]]
    surrogate_passes: int = 0
    feedback: str = "scores"

    @property
    def first_success(self) -> float:
        return self.history[0][0] if self.history else math.inf

    @property
    def distortion(self) -> float:
        return self.history[-1][1] if self.history else math.inf

    @property
    def was_attacked(self) -> bool:
        return self.status in ("success", "failure")


def read_saved(folder: Path) -> dict[int, Record]:
    """The records in files named `START-STOP.json`, by position. A damaged file counts as none."""
    saved: dict[int, Record] = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if match := re.fullmatch(r"(\d+)-(\d+)\.json", path.name):
            try:
                records = [Record(*fields) for fields in json.loads(path.read_bytes())]
                saved |= dict(zip(range(int(match[1]), int(match[2])), records, strict=True))
            except (ValueError, TypeError):
                continue
    return saved


def summarize(records: Sequence[Record]) -> dict[str, Any]:
    """The `summary` of `results.json`."""
    attacked = [record for record in records if record.was_attacked]
    statuses = [record.status for record in records]
    counts = {s: statuses.count(s) for s in ("success", "failure", "misclassified", "is_target")}
    correct = len(records) - counts["misclassified"]
    used = {record.feedback for record in attacked or records}
    return {
        "feedback": used.pop() if len(used) == 1 else "both",
        "images": len(records),
        **counts,
        "clean_accuracy": correct / len(records),
        "robust_accuracy": (correct - counts["success"]) / len(records),
        "success_rate": counts["success"] / len(attacked) if attacked else math.nan,
        "median_distortion": _median([record.distortion for record in attacked]),
        "median_first_success": _median([record.first_success for record in attacked]),
        "queries": sum(record.queries for record in records),
        "surrogate_passes": sum(record.surrogate_passes for record in records),
    }


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan
