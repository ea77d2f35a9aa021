"""Several optimizers on the same problems: their runs, their table and their curves."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import FORMAT_VERSION, Workdir

from ..plots import curves
from .metrics import summarize
from .optimizers import ATTACKER, make_recipe
from .problems import Problems
from .runs import Runs, evaluate

_COLUMNS = {
    "final_loss": ("final loss", "{:.4g}"),
    "mean_loss": ("mean loss", "{:.4g}"),
    "success_rate": ("success", "{:.0%}"),
    "first_success_step": ("first success", "{:.1f}"),
    "median_l1": ("median L1", "{:.1f}"),
    "queries": ("queries", "{:,}"),
}


def run_all(config: ConfigDict, workdir: Workdir, problems: Problems) -> dict[str, Runs]:
    """The runs of each of `config.optimizers`."""
    for name in config.optimizers:  # A wrong name or file fails now, not an hour in.
        make_recipe(config, name, problems.dimension).build()
    return {name: evaluate(config, workdir, problems, name) for name in config.optimizers}


def report(workdir: Workdir, problems: Problems, runs: Mapping[str, Runs]) -> dict[str, Any]:
    """Prints the table, writes the loss curves, and returns the content of results.json."""
    summaries = {name: summarize(each, runs.get("zo_lstm")) for name, each in runs.items()}
    losses: dict[str, Any] = {name: each.reports["loss"] for name, each in runs.items()}
    count, num_trials, num_steps = next(iter(losses.values())).shape
    if workdir.is_writer:
        print(f"{count} problems ({problems.source}), {num_trials} trials, {num_steps} steps")
        print(format_table(summaries))
    shown = plotted_losses(losses)
    workdir.write_bytes("loss.png", style.to_png(curves.average(shown)))
    workdir.write_bytes("loss_per_problem.png", style.to_png(curves.each(shown, problems.ids)))
    content = io.BytesIO()
    np.savez_compressed(content, format_version=FORMAT_VERSION, **losses)
    workdir.write_bytes("losses.npz", content.getvalue())
    return {"optimizers": summaries, **describe(problems)}


def plotted_losses(losses: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each optimizer's current loss, but the attacker's best so far: its restarts hide the rest."""
    shown = dict(losses)
    if ATTACKER in shown:
        shown[f"{ATTACKER}_best"] = np.fmin.accumulate(shown.pop(ATTACKER), axis=-1)
    return shown


def describe(problems: Problems) -> dict[str, Any]:
    """Which problems a result is about."""
    return {"data_source": problems.source, "problem_ids": problems.ids}


def format_table(summaries: Mapping[str, Mapping[str, Any]]) -> str:
    """One aligned row for each optimizer."""
    columns = {key: form for key, form in _COLUMNS.items() if key in next(iter(summaries.values()))}
    rows = [["", *(title for title, _ in columns.values())]]
    for name, summary in summaries.items():
        cells = (form.format(summary[key]) for key, (_, form) in columns.items())
        rows.append([style.label(name), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
