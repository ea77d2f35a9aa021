"""The one look of every plot."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
}
# An optimizer keeps its name and colour across plots.
_OPTIMIZERS = {
    "zo_sgd": ("ZO-SGD", "#0072B2"),
    "zo_signsgd": ("ZO-signSGD", "#E69F00"),
    "zo_adam": ("ZO-Adam", "#009E73"),
    "zo_szvr_g": ("ZO-SZVR-G", "#7F7F7F"),
    "zo_lstm": ("ZO-LSTM", "#D62728"),
    "zo_lstm_no_query": ("ZO-LSTM, no query", "#CC79A7"),
    "zo_lstm_no_update": ("ZO-LSTM, no update", "#56B4E9"),
    "zo_lstm_guided_es": ("ZO-LSTM, Guided ES", "#8C564B"),
    "zo_lstm_finetune": ("ZO-LSTM, fine-tuned", "#6A3D9A"),
    "attacker": ("Learned attacker", "#000000"),
    "attacker_best": ("Learned attacker, best so far", "#000000"),
}


def label(name: str) -> str:
    """An optimizer's name in plots and tables."""
    return _OPTIMIZERS[name][0] if name in _OPTIMIZERS else name


def line(name: str) -> dict[str, Any]:
    """The keywords of `Axes.plot` for an optimizer."""
    return {"label": label(name), "color": _OPTIMIZERS[name][1] if name in _OPTIMIZERS else None}


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.2, 3.1), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its rows x columns array of axes, each `panel` inches in size."""
    mpl.rcParams.update(_STYLE)
    figure = Figure((panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def plot_band(axes: Axes, x: Any, mean: np.ndarray, spread: np.ndarray, name: str) -> None:
    """An optimizer's curve, shaded `spread` to either side."""
    (curve,) = axes.plot(x, mean, **line(name))
    axes.fill_between(x, mean - spread, mean + spread, color=curve.get_color(), alpha=0.15, lw=0)


def plot_intervals(axes: Axes, results: dict[Any, Any], metric: str, name: str) -> None:
    """An optimizer's `metric` against the keys of `results`, with its confidence intervals."""
    means = np.array([entry[metric] for entry in results.values()])
    intervals = np.array([entry[f"{metric}_ci"] for entry in results.values()])
    axes.errorbar(list(results), means, abs(intervals.T - means), fmt="o-", ms=4, **line(name))


def to_png(figure: Figure) -> bytes:
    """The figure as a PNG file's content."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
