"""The report as one HTML page, which needs no other file, no script and no network."""

import functools
import itertools
import math
import os
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jinja2
from ml_collections import ConfigDict

from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.report import charts
from zo_l2l_jax.cli.source import Source
from zo_l2l_jax.runtime.workdir import versions

# A fooled photograph's three pictures take about 100 kB, and a line of a list 200 bytes.
_MOST_CARDS, _MOST_LISTED = 40, 2000
_HEADINGS = {
    "success": "Fooled",
    "failure": "Not fooled",
    "inconclusive": "Inconclusive",
    "misclassified": "Wrong from the start",
    "is_target": "Of the target class",
}


def render_page(
    records: dict[int, Record],
    source: Source,
    results: dict[str, Any],
    config: ConfigDict,
    folder: Path,
) -> Iterator[bytes]:
    """Yields the page in pieces. `results` are as in `results.json`.

    Pictures are read from their files when their turn comes.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    finished, curve = list(records.values()), results["summary"]["curve"]
    norm = options.norm_in_words(config.norm)
    size = functools.partial(options.size_in_words, config=config)
    if len(curve) > 1:
        curves = [charts.against_radius(curve, norm, size)]
    else:
        curves = [charts.against_queries(finished, config.max_queries)]
        curves += [] if curve else [charts.against_distortion(finished, norm)]
    by_status: dict[str, list[int]] = {status: [] for status in _HEADINGS}
    for position, record in records.items():
        by_status[record.status].append(position)
    shown = _in_turn(by_status.values(), _MOST_CARDS)
    pieces = environment.get_template("report.html").generate(
        **results,
        config=config,
        settings=_settings(config),
        norm=norm,
        size=size,
        charts=curves,
        is_decided=curve and not any(math.isnan(point["robust_accuracy"]) for point in curve),
        source=source,
        num_cards=len(shown),
        cards=((records[i], source.compare(i, records[i], folder)) for i in shown),
        lists=[
            (_HEADINGS[status], len(positions), [records[i] for i in positions[:_MOST_LISTED]])
            for status, positions in by_status.items()
            if positions
        ],
        link=lambda path: urllib.parse.quote(os.fsencode(path)),
        versions=versions(),
    )
    # A file's name may hold bytes that are no text.
    return (piece.encode("utf-8", "backslashreplace") for piece in pieces)


def _in_turn(groups: Iterable[list[int]], count: int) -> list[int]:
    """The first positions of each group, so that a rare verdict is shown too."""
    dealt = itertools.chain.from_iterable(itertools.zip_longest(*groups))
    return sorted([position for position in dealt if position is not None][:count])


def _settings(config: ConfigDict) -> dict[str, str]:
    """The flags that have a value, as text."""
    radii = [options.size_in_words(radius, config) for radius in options.typed_radii(config)]
    return {
        name: ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        for name, value in (config.to_dict() | {"epsilon": radii or None}).items()
        if value is not None and not name.startswith("fingerprint")
    }
