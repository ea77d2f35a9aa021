"""The cosine between the estimate and the true gradient, against q."""

from typing import Any

from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation.comparison import describe
from ..evaluation.metrics import mean_with_interval
from ..evaluation.problems import load_problems
from ..evaluation.runs import evaluate
from .observers import mean_before_success, observe_cosine


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    results: dict[str, Any] = {"zo_lstm": {}, "zo_lstm_no_query": {}}
    gains = {}
    for q in config.query_counts:
        cosines = {}
        for name in results:
            runs = evaluate(config, workdir, problems, name, observe=observe_cosine, num_queries=q)
            cosines[name] = mean_before_success(runs.reports["cosine"], runs.reports["margin"])
            results[name][q] = mean_with_interval("cosine", cosines[name])
        gains[q] = mean_with_interval("gain", cosines["zo_lstm"] - cosines["zo_lstm_no_query"])

    figure, grid = style.new_figure()
    for name, by_count in results.items():
        style.plot_intervals(grid[0, 0], by_count, "cosine", name)
    grid[0, 0].set(xlabel="query directions q", ylabel="cosine with the true gradient")
    grid[0, 0].legend()
    workdir.write_bytes("similarity.png", style.to_png(figure))
    return {"similarity": results, "gains": gains, **describe(problems)}
