"""The table, the summary and the plot of an attack on the user's model."""

import csv
import io
import math
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.cli.success_plot import plot_success
from zo_l2l_jax.runtime.plot_style import to_png
from zo_l2l_jax.runtime.workdir import Workdir

TABLE = "images.csv"
PLOT = "success.png"


class Record(NamedTuple):
    """One image's row of the table, and its `AttackResult.history`."""

    image: str
    status: str
    label: int
    prediction: int
    queries: int
    adversarial_file: str
    history: list[list[float]]

    @property
    def first_success(self) -> float:
        return self.history[0][0] if self.history else math.inf

    @property
    def distortion(self) -> float:
        return self.history[-1][1] if self.history else math.inf


def write_report(records: list[Record], norm: str, max_queries: int, workdir: Workdir) -> None:
    """Writes the table and the plot, then `results.json`, and prints the summary."""
    attacked = [record for record in records if record.status in ("success", "failure")]
    histories = [np.reshape(record.history, (-1, 2)) for record in attacked]
    workdir.write_bytes(TABLE, _table(records, norm))
    workdir.write_bytes(PLOT, to_png(plot_success(histories, norm, max_queries)))

    statuses = [record.status for record in records]
    counts = {s: statuses.count(s) for s in ("success", "failure", "misclassified", "is_target")}
    summary: dict[str, Any] = {
        "images": len(records),
        **counts,
        "success_rate": counts["success"] / len(attacked) if attacked else math.nan,
        "median_distortion": _median([record.distortion for record in attacked]),
        "median_first_success": _median([record.first_success for record in attacked]),
        "queries": sum(record.queries for record in records),
    }
    workdir.write_results({"summary": summary})

    print(f"Fooled the model on {counts['success']} of {len(attacked)} attacked image(s).")
    if math.isfinite(summary["median_distortion"]):
        print(
            f"Median {norm.upper()} distortion {summary['median_distortion']:.3g}; median first "
            f"success at query {summary['median_first_success']:.0f}."
        )
    if counts["misclassified"]:
        print(f"Not attacked: {counts['misclassified']} misclassified from the start.")
    if counts["is_target"]:
        print(f"Not attacked: {counts['is_target']} of the target class.")


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _table(records: list[Record], norm: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(
        ["image", "status", "label", "prediction", "queries", "first_success", norm, "adversarial"]
    )
    for record in records:
        found = (
            [int(record.first_success), f"{record.distortion:.6g}"] if record.history else ["", ""]
        )
        counts = [record.label, record.prediction, record.queries]
        writer.writerow(
            [_as_text(record.image), record.status, *counts, *found, record.adversarial_file]
        )
    table = text.getvalue()
    # Without a byte-order mark Excel misreads accents; with one, some scripts misread the header.
    return table.encode("ascii" if table.isascii() else "utf-8-sig", "backslashreplace")


def _as_text(name: str) -> str:
    """Keeps a spreadsheet from running a file's name as a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
