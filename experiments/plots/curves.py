"""Loss curves, from arrays of shape (problem, trial, step)."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zo_l2l_jax.runtime import plot_style as style

_MAX_PANELS = 8


def draw_average(
    axes: Axes, losses: Mapping[str, np.ndarray], queries: Mapping[str, np.ndarray] | None = None
) -> None:
    """The mean over problems and trials, shaded by its standard error over problems."""
    for name, loss in losses.items():
        by_problem = loss.mean(1)
        x = queries[name] if queries else np.arange(1, loss.shape[-1] + 1)
        style.plot_band(axes, x, by_problem.mean(0), by_problem.std(0) / len(loss) ** 0.5, name)
    axes.set(xlabel="queries" if queries else "step", ylabel="loss", ylim=(0, None))
    axes.legend()


def average(losses: Mapping[str, np.ndarray]) -> Figure:
    """All optimizers' average curves in one panel."""
    figure, axes = style.new_figure(panel=(5.2, 3.5))
    draw_average(axes[0, 0], losses)
    count, num_trials, _ = next(iter(losses.values())).shape
    axes[0, 0].set_title(f"Mean and standard error (problems: {count}, trials: {num_trials})")
    return figure


def each(losses: Mapping[str, np.ndarray], ids: np.ndarray) -> Figure:
    """A panel for each of the first problems, shaded by the standard deviation over trials."""
    count = min(len(ids), _MAX_PANELS)
    figure, grid = style.new_figure(-(-count // 4), min(count, 4), panel=(3.0, 2.5))
    for index, axes in enumerate(grid.flat):
        if index >= count:
            axes.set_axis_off()
            continue
        for name, loss in losses.items():
            steps = np.arange(1, loss.shape[-1] + 1)
            style.plot_band(axes, steps, loss[index].mean(0), loss[index].std(0), name)
        axes.set(title=f"Problem {ids[index]}", xlabel="step", ylabel="loss", ylim=(0, None))
    grid[0, 0].legend(fontsize=7)
    return figure
