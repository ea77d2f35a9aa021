"""The QueryRNN's predicted variance beside the final perturbation."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation.comparison import describe
from ..evaluation.metrics import mean_with_interval
from ..evaluation.problems import load_problems
from ..evaluation.runs import evaluate
from ..plots.images import draw_image
from .observers import correlation, mean_before_success, observe_coordinates

_NUM_SHOWN = 3


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    reports = {
        name: evaluate(
            config, workdir, problems, name, num_trials=1, observe=observe_coordinates
        ).reports
        for name in ("zo_lstm", "zo_lstm_no_query")
    }
    variance = mean_before_success(reports["zo_lstm"]["variance"], reports["zo_lstm"]["margin"])
    final = {name: each["perturbation"][:, :, -1] for name, each in reports.items()}

    images = problems.stack.image[:_NUM_SHOWN]
    figure, grid = style.new_figure(len(images), 4, panel=(1.9, 1.8))
    for index, (row, image) in enumerate(zip(grid, images, strict=True)):
        draw_image(row[0], image)
        for axes, change in zip(row[1:3], final.values(), strict=True):
            draw_image(axes, _as_map(change[index], image), cmap="RdBu_r", vmin=-1, vmax=1)
        shown = draw_image(row[3], _as_map(variance[index], image), cmap="magma", vmax=None)
        figure.colorbar(shown, ax=row[3])
    titles = ("image", *map(style.label, final), "predicted variance")
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, fontsize=8)
    workdir.write_bytes("variance.png", style.to_png(figure))

    results: dict[str, Any] = {}
    for name, change in final.items():
        # The number of pixels that would give these norms if all changed equally.
        spread = abs(change).sum(-1) ** 2 / (change**2).sum(-1)
        results[name] = {
            **mean_with_interval("correlation_with_variance", correlation(variance, abs(change))),
            **mean_with_interval("effective_pixels", spread),
        }
    return {"perturbations": results, **describe(problems)}


def _as_map(flat: np.ndarray, image: np.ndarray) -> np.ndarray:
    return flat.reshape(image.shape).mean(-1, keepdims=True)
