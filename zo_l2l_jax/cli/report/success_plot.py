"""Success against queries and against distortion."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zo_l2l_jax.cli.options import norm_in_words
from zo_l2l_jax.runtime.plot_style import new_figure


def plot_success(histories: list[np.ndarray], norm: str, max_queries: int) -> Figure:
    """Draws both curves from each attacked input's rows of (queries made, least distortion)."""
    figure, ((by_queries, by_distortion),) = new_figure(1, 2, sharey=True)
    name = norm_in_words(norm)
    found = [history for history in histories if len(history)]
    final = [history[-1, 1] for history in found]
    widest = 1.5 * max(final, default=1.0)

    quartiles = np.quantile(final, [0.75, 0.25]) if found else np.empty(0)
    limits = sorted({float(f"{quartile:.2g}") for quartile in quartiles}, reverse=True)
    for limit in [np.inf, *limits]:
        firsts = [h[h[:, 1] <= limit, 0].min(initial=np.inf) for h in histories]
        label = f"{name} ≤ {limit:g}" if limit < np.inf else "any distortion"
        _plot_share(by_queries, firsts, 10, max(max_queries, 20), label)
    by_queries.set(xscale="log", xlabel="Queries", ylim=(-2, 102))
    by_queries.xaxis.set_major_formatter("{x:,.0f}")
    by_queries.xaxis.set_minor_formatter("")
    by_queries.set_ylabel(f"Success, % of {len(histories)} attacked")

    for budget in sorted({max_queries, max(1, max_queries // 8)}, reverse=True):
        least = [h[h[:, 0] <= budget, 1].min(initial=np.inf) for h in histories]
        _plot_share(by_distortion, least, 0, widest, f"within {budget:,} queries")
    by_distortion.set_xlabel(f"{name} distortion, with values in 0..1")
    return figure


def _plot_share(axes: Axes, values: list[float], start: float, end: float, label: str) -> None:
    """The share of `values` at or below each x."""
    x = np.array([start, *sorted(value for value in values if start <= value <= end), end])
    share = np.searchsorted(np.sort(values), x, "right") / max(len(values), 1)
    axes.step(x, 100 * share, where="post", label=label)
    axes.set_xlim(start, end)
    axes.legend()
