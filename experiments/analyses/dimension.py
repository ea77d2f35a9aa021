"""Steps to the first success against the dimension of a bilinearly rescaled perturbation."""

import copy
from typing import Any

from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation.comparison import describe
from ..evaluation.metrics import summarize
from ..evaluation.problems import load_problems
from ..evaluation.runs import evaluate


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    # The same rule for both, delta / d, so that only the sampling differs.
    config = copy.deepcopy(config)
    config.tuned.zo_lstm_no_update.delta = config.tuned.zo_sgd.delta
    results: dict[str, Any] = {"zo_sgd": {}, "zo_lstm_no_update": {}}
    for grid_shape in config.grids:
        rescaled = problems._replace(task=problems.task.replace(grid=tuple(grid_shape)))
        runs = {name: evaluate(config, workdir, rescaled, name) for name in results}
        for name, each in runs.items():
            results[name][rescaled.dimension] = summarize(each, runs["zo_lstm_no_update"])

    figure, grid = style.new_figure()
    for name, by_dimension in results.items():
        style.plot_intervals(grid[0, 0], by_dimension, "first_success_step", name)
    grid[0, 0].set(xlabel="dimension d", ylabel="step of the first success", ylim=(0, None))
    grid[0, 0].legend(loc="upper left")
    workdir.write_bytes("dimension.png", style.to_png(figure))
    return {"dimensions": results, **describe(problems)}
