"""The table, the plot, the page and the summary of an attack on the user's model."""

import math
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.cli.inputs import Inputs
from zo_l2l_jax.cli.options import norm_in_words, size_in_words, threat_in_words
from zo_l2l_jax.cli.page import render_page
from zo_l2l_jax.cli.records import Record, summarize
from zo_l2l_jax.cli.run_folder import PAGE, PLOT, TABLE
from zo_l2l_jax.cli.spreadsheet import as_text, to_csv
from zo_l2l_jax.cli.success_plot import plot_success
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.runtime.plot_style import to_png
from zo_l2l_jax.runtime.workdir import Workdir


def write_report(
    records: list[Record], inputs: Inputs, config: ConfigDict, workdir: Workdir
) -> None:
    """Writes the table, the plot and the page, then `results.json`, and prints the summary."""
    histories = [np.reshape(record.history, (-1, 2)) for record in records if record.was_attacked]
    workdir.write_bytes(TABLE, _table(records, inputs, config.norm))
    workdir.write_bytes(PLOT, to_png(plot_success(histories, config.norm, config.max_queries)))
    write_atomically(workdir.path / PAGE, render_page(records, inputs, config, workdir.path))
    summary = summarize(records)
    workdir.write_results({"summary": summary})
    _print_summary(summary, config, has_labels=inputs.labels is not None)
    shifted = sum(record.label == record.prediction + 1 for record in records)
    if min(shifted, summary["misclassified"]) > max(2, len(records) / 2):
        print("Most labels are the model's class plus 1. Count the classes from 0.")
    print(f"Report: {workdir.path / PAGE}")


def _print_summary(summary: dict[str, Any], config: ConfigDict, has_labels: bool) -> None:
    attacked = summary["success"] + summary["failure"]
    print(f"Fooled the model on {summary['success']} of {attacked} attacked image(s).")
    if math.isfinite(summary["median_distortion"]):
        print(
            f"Median {norm_in_words(config.norm)} distortion "
            f"{size_in_words(summary['median_distortion'], config.norm)}; median first "
            f"success at query {summary['median_first_success']:.0f}."
        )
    if summary["misclassified"]:
        print(f"Not attacked: {summary['misclassified']} misclassified from the start.")
    if summary["is_target"]:
        print(f"Not attacked: {summary['is_target']} of the target class.")
    if summary["feedback"] != "scores":
        print(f"The search used {'only' if summary['feedback'] == 'labels' else 'also'} labels.")
    if summary["surrogate_passes"]:
        print(f"The surrogate made {summary['surrogate_passes']:,} passes, which are no queries.")
    basis = "" if has_labels else ", since the labels are the model's own"
    print(f"Clean accuracy: {summary['clean_accuracy']:.1%}{basis}.")
    reach = "at any distortion" if config.epsilon is None else f"within {threat_in_words(config)}"
    print(
        f"Robust accuracy: {summary['robust_accuracy']:.1%} {reach}, after at most "
        f"{config.max_queries:,} queries an image."
    )


def _table(records: list[Record], inputs: Inputs, norm: str) -> bytes:
    heads = ["image", "status", "label", "prediction", "queries", "first_success", norm]
    name_heads = ["label_name", "prediction_name"] if inputs.class_names else []
    rows: list[list[Any]] = [[*heads, "adversarial", *name_heads]]
    for record in records:
        found = (
            [int(record.first_success), f"{record.distortion:.6g}"] if record.history else ["", ""]
        )
        classes = [record.label, record.prediction]
        names = [as_text(inputs.class_name(index)) for index in classes if name_heads]
        verdict = [record.status, *classes, record.queries, *found]
        rows.append([as_text(record.image), *verdict, record.adversarial_file, *names])
    return to_csv(rows)
