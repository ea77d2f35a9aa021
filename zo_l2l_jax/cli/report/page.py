"""The report as one HTML page, which needs no other file, no script and no network."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jinja2
from ml_collections import ConfigDict

import zo_l2l_jax
from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.report import charts
from zo_l2l_jax.cli.report.summary import summarize
from zo_l2l_jax.cli.source import Source


def render_page(
    records: dict[int, Record],
    source: Source,
    warnings: list[str],
    config: ConfigDict,
    folder: Path,
) -> Iterator[bytes]:
    """Yields the page in pieces. Pictures are read from their files when their turn comes."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    finished = list(records.values())
    curves = [charts.against_queries(finished, config.max_queries)]
    if config.epsilon is None:
        curves.append(charts.against_distortion(finished, options.norm_in_words(config.norm)))
    settings = {name: value for name, value in config.items() if value is not None}
    pieces = environment.get_template("report.html").generate(
        config=config,
        settings=settings,
        threat=options.threat_in_words(config),
        norm=options.norm_in_words(config.norm),
        size=functools.partial(options.size_in_words, config=config),
        summary=summarize(finished, len(source.names), config.epsilon),
        charts=curves,
        source=source,
        warnings=warnings,
        cards=((record, source.compare(i, record, folder)) for i, record in records.items()),
        version=zo_l2l_jax.__version__,
    )
    # A file's name may hold bytes that are no text.
    return (piece.encode("utf-8", "backslashreplace") for piece in pieces)
