"""The report as one HTML page, which needs no other file, no script and no network."""

from zo_l2l_jax.cli.page.render import render_page

__all__ = ["render_page"]
