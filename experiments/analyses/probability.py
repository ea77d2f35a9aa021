"""The trade of bias for variance, as the QueryRNN's prediction is used more often."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation.comparison import describe
from ..evaluation.metrics import mean_with_interval, per_run, summarize
from ..evaluation.problems import load_problems
from ..evaluation.runs import Runs, evaluate

_PANELS = {
    "first_success_step": "step of the first success",
    "loss_at_success": "loss at the first success",
    "final_loss": "final loss",
}


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    runs = {
        p: evaluate(config, workdir, problems, "zo_lstm", query_probability=p)
        for p in config.probabilities
    }
    results = {
        p: summarize(each, runs[min(runs)])
        | mean_with_interval("loss_at_success", _loss_at_success(each))
        for p, each in runs.items()
    }
    figure, grid = style.new_figure(1, len(_PANELS), panel=(3.2, 2.8))
    for axes, (metric, label) in zip(grid[0], _PANELS.items(), strict=True):
        style.plot_intervals(axes, results, metric, "zo_lstm")
        axes.set(xlabel="probability p", ylabel=label, ylim=(0, None))
    workdir.write_bytes("probability.png", style.to_png(figure))
    return {"probabilities": results, **describe(problems)}


def _loss_at_success(runs: Runs) -> np.ndarray:
    """A failed attack gives its final loss."""
    steps = per_run(runs)["first_success_step"][..., None] - 1
    losses = runs.reports["loss"]
    return np.take_along_axis(losses, np.minimum(steps, losses.shape[-1] - 1), -1)
