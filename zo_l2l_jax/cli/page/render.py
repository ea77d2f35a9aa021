"""Fills the page's template, one image at a time."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jinja2
from ml_collections import ConfigDict

import zo_l2l_jax
from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.inputs import Inputs
from zo_l2l_jax.cli.page import charts
from zo_l2l_jax.cli.page.exhibits import exhibit
from zo_l2l_jax.cli.records import Record, summarize


def render_page(
    records: list[Record], inputs: Inputs, config: ConfigDict, folder: Path
) -> Iterator[bytes]:
    """Yields the page in pieces. Pictures are read from their files when their turn comes."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    curves = [charts.against_queries(records, config.max_queries)]
    if config.epsilon is None:
        curves.append(charts.against_distortion(records, options.norm_in_words(config.norm)))
    settings = {name: value for name, value in config.items() if value is not None}
    pieces = environment.get_template("report.html").generate(
        config=config,
        settings=settings,
        threat=options.threat_in_words(config),
        norm=options.norm_in_words(config.norm),
        size=functools.partial(options.size_in_words, norm=config.norm),
        summary=summarize(records),
        charts=curves,
        inputs=inputs,
        exhibits=(exhibit(record, inputs, i, folder) for i, record in enumerate(records)),
        version=zo_l2l_jax.__version__,
    )
    # A file's name may hold bytes that are no text.
    return (piece.encode("utf-8", "backslashreplace") for piece in pieces)
