"""One coordinate's estimates, updates and variance, with SGD and Adam replayed on its estimates."""

from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation.comparison import describe
from ..evaluation.metrics import mean_with_interval
from ..evaluation.problems import load_problems
from ..evaluation.runs import evaluate
from .observers import correlation, observe_coordinates


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    reports = evaluate(
        config, workdir, problems, "zo_lstm", num_trials=1, observe=observe_coordinates
    ).reports
    # For each image, the coordinate that the attack moved most: arrays of (image, step).
    images, moved_most = (
        np.arange(len(problems.ids)),
        abs(reports["perturbation"][:, 0, -1]).argmax(-1),
    )
    estimate, update, variance = (
        reports[field][images, 0, :, moved_most] for field in ("estimate", "update", "variance")
    )
    sgd, adam, d = config.tuned.zo_sgd, config.tuned.zo_adam, problems.dimension
    updates = {
        "zo_sgd": _replay(optax.sgd(sgd.delta / d), estimate),
        "zo_adam": _replay(optax.adam(adam.delta / d, adam.b1, adam.b2), estimate),
        "zo_lstm": update,
    }

    figure, grid = style.new_figure(3, 1, panel=(6.0, 1.7), sharex=True)
    steps = np.arange(config.num_steps) + 1
    for axes, values in zip(grid[:2, 0], (variance, estimate), strict=True):
        axes.plot(steps, values[0], **style.line("zo_lstm"), lw=1)
    for name, values in updates.items():
        grid[2, 0].plot(steps, values[0], **style.line(name), lw=1)
    for axes, label in zip(grid[:, 0], ("predicted variance", "estimate", "update"), strict=True):
        axes.set_ylabel(label)
    grid[0, 0].set_title(f"Image {problems.ids[0]}, coordinate {moved_most[0]}")
    grid[2, 0].set_xlabel("step")
    grid[2, 0].legend(ncols=3, fontsize=7)
    workdir.write_bytes("trace.png", style.to_png(figure))

    smoothness: dict[str, Any] = {}
    for name, values in {"estimate": estimate, "variance": variance, **updates}.items():
        smoothness |= mean_with_interval(name, correlation(values[:, 1:], values[:, :-1]))
    resemblance: dict[str, Any] = {}
    for name, values in {"estimate": estimate, "update": update}.items():
        resemblance |= mean_with_interval(name, correlation(variance[:, 1:], abs(values[:, :-1])))
    return {
        "lag_one_autocorrelation": smoothness,
        "correlation_of_variance_with_last_magnitude": resemblance,
        **describe(problems),
    }


def _replay(rule: optax.GradientTransformation, estimates: np.ndarray) -> np.ndarray:
    """The updates that `rule` would have made from the recorded estimates."""
    state = rule.init(estimates[:, 0])
    _, updates = jax.lax.scan(lambda state, g: rule.update(g, state)[::-1], state, estimates.T)
    return np.asarray(updates).T
