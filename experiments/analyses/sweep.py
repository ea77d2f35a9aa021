"""Loss curves as one config field at a time is varied: q, b and d in binary classification."""

import copy
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation import comparison
from ..evaluation.metrics import summarize
from ..evaluation.problems import load_problems
from ..tune import tune

_DASHES = (":", "-", "--", "-.")


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    sweeps = flatten_dict(config.sweep.to_dict(), sep=".")
    figure, grid = style.new_figure(1, len(sweeps))
    results: dict[str, Any] = {}
    for axes, (field, values) in zip(grid[0], sweeps.items(), strict=True):
        results[field] = {}
        for index, value in enumerate(values):
            varied = _with_tuned_baselines(config, workdir, {field: value})
            runs = comparison.run_all(varied, workdir, load_problems(varied))
            results[field][value] = {
                name: {**summarize(each, runs.get("zo_lstm")), **varied.tuned.get(name, {})}
                for name, each in runs.items()
            }
            for name, each in runs.items():
                loss = each.reports["loss"].mean((0, 1))
                look = {**style.line(name), "label": f"{style.label(name)}, {value}"}
                axes.plot(np.arange(len(loss)) + 1, loss, _DASHES[index % len(_DASHES)], **look)
        axes.set(title=field, xlabel="step", ylabel="loss", ylim=(0, None))
        axes.legend(fontsize=7)
    workdir.write_bytes("sweep.png", style.to_png(figure))
    return {"sweeps": results, "data_source": load_problems(config).source}


def _with_tuned_baselines(config: ConfigDict, workdir: Workdir, change: dict[str, Any]) -> Any:
    """The changed config. Whatever `config.tuned` lists is tuned again for it."""
    varied = copy.deepcopy(config)
    varied.update_from_flattened_dict(change)
    validation = load_problems(varied, "validation")
    for name in varied.optimizers:
        if name in varied.tuned:
            varied.tuned[name].update(tune(varied, workdir, validation, name)["best"])
    return varied
