"""Pictures of images and of maps over their pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zo_l2l_jax.runtime import plot_style as style

_NUM_COLUMNS = 9


def draw_image(axes: Axes, image: np.ndarray, **options: Any) -> Any:
    """An HWC image, by default in [0, 1], without ticks or frame."""
    axes.set(xticks=[], yticks=[], frame_on=False)
    pixels = image[..., 0] if image.shape[-1] == 1 else image
    return axes.imshow(pixels, **{"cmap": "gray", "vmin": 0, "vmax": 1, **options})


def over_steps(trajectories: Mapping[str, Mapping[str, np.ndarray]], label: int) -> Figure:
    """The paper's Table 1, from each optimizer's reports, and its least distorted success."""
    num_steps = len(next(iter(trajectories.values()))["image"])
    # Denser at the start, where the optimizers differ most.
    steps = np.unique(np.round(np.linspace(0, 1, _NUM_COLUMNS) ** 2 * (num_steps - 1)).astype(int))
    figure, grid = style.new_figure(len(trajectories), len(steps) + 1, panel=(1.0, 1.15))
    for row, (name, reports) in zip(grid, trajectories.items(), strict=True):
        row[0].set_ylabel(style.label(name), fontsize=7)
        for axes, step in zip(row[:-1], steps, strict=True):
            _draw_step(axes, reports, step, label)
        distortions = np.where(reports["margin"] < 0, reports["l1"], np.inf)
        if np.isfinite(least := distortions.min()):
            _draw_step(row[-1], reports, distortions.argmin(), label, f", L1 {least:.1f}")
        else:
            row[-1].set(xticks=[], yticks=[], frame_on=False, xlabel="none")
    for axes, title in zip(grid[0], [*(f"step {s + 1}" for s in steps), "best"], strict=True):
        axes.set_title(title, fontsize=8)
    return figure


def _draw_step(
    axes: Axes, reports: Mapping[str, np.ndarray], step: Any, label: int, note: str = ""
) -> None:
    draw_image(axes, reports["image"][step])
    prediction = reports["prediction"][step]
    colour = "black" if prediction == label else "red"
    axes.set_xlabel(f"{prediction}{note}", color=colour, labelpad=1)
