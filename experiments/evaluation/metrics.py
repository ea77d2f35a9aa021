"""Summaries of runs, with confidence intervals over problems."""

from typing import Any

import numpy as np

from .runs import Runs

_NUM_RESAMPLES = 10_000


def per_run(runs: Runs) -> dict[str, np.ndarray]:
    """Each metric, of shape (problem, trial). `mean_loss` is the area under the curve a step."""
    losses = runs.reports["loss"]
    metrics = {"final_loss": losses[..., -1], "mean_loss": losses.mean(-1)}
    if "margin" in runs.reports:
        fooled = runs.reports["margin"] < 0
        metrics["success_rate"] = fooled.any(-1)
        # A failure counts as one step past the end.
        metrics["first_success_step"] = 1 + (fooled.cumsum(-1) == 0).sum(-1)
    return metrics


def mean_with_interval(name: str, values: np.ndarray) -> dict[str, Any]:
    """The mean, and under `<name>_ci` its 95% bootstrap interval over the first axis."""
    by_problem = values.reshape(len(values), -1).mean(1, dtype=np.float64)
    resamples = np.random.default_rng(0).choice(by_problem, (_NUM_RESAMPLES, len(by_problem)))
    interval = np.quantile(resamples.mean(1), [0.025, 0.975])
    return {name: by_problem.mean(), f"{name}_ci": interval}


def summarize(runs: Runs, reference: Runs | None = None) -> dict[str, Any]:
    """An optimizer's entry in results.json. `excess` is it minus `reference`, run by run."""
    summary: dict[str, Any] = {"queries": runs.queries[-1]}
    metrics = per_run(runs)
    for name, values in metrics.items():
        summary |= mean_with_interval(name, values)
    if "margin" in runs.reports:
        least = np.where(runs.reports["margin"] < 0, runs.reports["l1"], np.inf).min(-1)
        summary["median_l1"] = np.median(least)
    if reference is not None and reference is not runs:
        summary["excess"] = {}
        for name, values in per_run(reference).items():
            summary["excess"] |= mean_with_interval(name, metrics[name].astype(float) - values)
    return summary
