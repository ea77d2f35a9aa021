"""Writes a run's report, and prints its summary."""

import datetime

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.cli.model import Identity
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.report.page import render_page
from zo_l2l_jax.cli.report.success_plot import plot_success
from zo_l2l_jax.cli.report.summary import caveats, in_words, summarize
from zo_l2l_jax.cli.source import Source
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.runtime.plot_style import to_png
from zo_l2l_jax.runtime.workdir import Workdir

PLOT, PAGE = "success.png", "report.html"


def write_report(
    records: dict[int, Record],
    source: Source,
    identities: dict[str, Identity],
    warnings: list[str],
    config: ConfigDict,
    workdir: Workdir,
) -> None:
    """`records` are the finished ones, by position. Only all of them make a `results.json`."""
    records = dict(sorted(records.items()))
    summary = summarize(records.values(), len(source.names), config)
    doubts = list(caveats(records.values(), source))
    print(*in_words(summary, source, config), *doubts, sep="\n")
    source.write_tables(records, workdir)
    histories = [
        np.reshape(each.history, (-1, 2)) for each in records.values() if each.was_attacked
    ]
    budget = config.max_queries * max(1, len(summary["curve"]))
    workdir.write_bytes(PLOT, to_png(plot_success(histories, config.norm, budget)))
    results = {
        "summary": summary,
        "warnings": doubts + warnings,
        "models": {role: identity._asdict() for role, identity in identities.items()},
        "date": _now(),
    }
    page = render_page(records, source, results, config, workdir.path)
    write_atomically(workdir.path / PAGE, page)
    if not summary["unfinished"]:
        workdir.write_results(results)
    print(f"Report: {workdir.path / PAGE}")


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
