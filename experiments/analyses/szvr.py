"""The QueryRNN against ZO-SZVR-G's variance reduction, by steps and by queries."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation import comparison
from ..evaluation.metrics import mean_with_interval, per_run, summarize
from ..evaluation.problems import load_problems
from ..plots import curves


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    runs = comparison.run_all(config, workdir, problems)
    losses = {name: each.reports["loss"] for name, each in runs.items()}
    figure, grid = style.new_figure(1, 2)
    curves.draw_average(grid[0, 0], losses)
    curves.draw_average(grid[0, 1], losses, {name: each.queries for name, each in runs.items()})
    workdir.write_bytes("szvr.png", style.to_png(figure))

    results = {}
    for name, each in runs.items():
        steps = np.minimum(per_run(each)["first_success_step"], config.num_steps)
        results[name] = {
            **summarize(each, runs.get("zo_sgd")),
            **mean_with_interval("queries_to_success", each.queries[steps - 1]),
        }
    return {"optimizers": results, **comparison.describe(problems)}
