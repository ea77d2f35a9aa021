"""Pictures of images and of maps over their pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import style

_NUM_COLUMNS = 9


def draw_image(axes: Axes, image: np.ndarray, **options: Any) -> Any:
    """An HWC image, by default in [0, 1], without ticks or frame."""
    axes.set(xticks=[], yticks=[], frame_on=False)
    pixels = image[..., 0] if image.shape[-1] == 1 else image
    return axes.imshow(pixels, **{"cmap": "gray", "vmin": 0, "vmax": 1, **options})


def over_steps(trajectories: Mapping[str, tuple[np.ndarray, np.ndarray]], label: int) -> Figure:
    """The paper's Table 1, from each optimizer's images and predictions at every step."""
    num_steps = len(next(iter(trajectories.values()))[0])
    # Denser at the start, where the optimizers differ most.
    steps = np.unique(np.round(np.linspace(0, 1, _NUM_COLUMNS) ** 2 * (num_steps - 1)).astype(int))
    figure, grid = style.new_figure(len(trajectories), len(steps), panel=(1.0, 1.15))
    for row, (name, (images, predictions)) in zip(grid, trajectories.items(), strict=True):
        row[0].set_ylabel(style.label(name), fontsize=7)
        for axes, step in zip(row, steps, strict=True):
            draw_image(axes, images[step])
            colour = "black" if predictions[step] == label else "red"
            axes.set_xlabel(str(predictions[step]), color=colour, labelpad=1)
    for axes, step in zip(grid[0], steps, strict=True):
        axes.set_title(f"step {step + 1}", fontsize=8)
    return figure
