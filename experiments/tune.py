"""Tunes the baselines by the paper's grid: `python -m experiments.tune --config=mnist`."""

import math
from collections.abc import Callable
from typing import Any

from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.meta.objective import validation_score
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.linearized import Linearized

from .evaluation.comparison import describe
from .evaluation.metrics import per_run
from .evaluation.problems import Problems, load_problems
from .evaluation.runs import evaluate
from .runtime.launch import launch

COARSE_DELTAS = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
# Linear steps through the decade below the best coarse value, and the decade above.
FINE_FACTORS = (0.2, 0.3, 0.4, 0.6, 0.8, 1.5, 2.0, 3.0, 4.0, 6.0)
BETAS = tuple({"b1": b1, "b2": b2} for b1 in (0.9, 0.99) for b2 in (0.99, 0.996, 0.999))
GUIDED_ES_ALPHAS = (0.9, 0.5, 0.2, 0.1, 0.03, 0.01)
UPDATE_SCALES = (0.2, 0.3, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)
_NUM_FINALISTS = 3
Setting = dict[str, float]


def search(name: str, score: Callable[[Setting], float]) -> list[Setting]:
    """The settings tried, best first: coarse rates, fine rates, then Adam's betas."""
    if name == "zo_lstm_guided_es":
        return sorted(({"alpha": alpha} for alpha in GUIDED_ES_ALPHAS), key=score)
    if name == "zo_lstm":
        return sorted(({"update_scale": scale} for scale in UPDATE_SCALES), key=score)
    fixed = BETAS[1] if name == "zo_adam" else {}
    tried = [{"delta": delta, **fixed} for delta in COARSE_DELTAS]
    coarse = min(tried, key=score)["delta"]
    tried += [{"delta": round(coarse * factor, 6), **fixed} for factor in FINE_FACTORS]
    if name == "zo_adam":
        best = min(tried, key=score)
        tried += [{**best, **betas} for betas in BETAS if betas != fixed]
    return sorted(tried, key=score)


def tune(config: ConfigDict, workdir: Workdir, problems: Problems, name: str) -> dict[str, Any]:
    """Screens the grid with exact slopes, then chooses among the best with real queries."""
    trials: dict[str, dict[str, Any]] = {}

    def score(setting: Setting, real_queries: bool = False) -> float:
        key = repr((setting, real_queries))
        if key not in trials:
            task = problems.task if real_queries else Linearized(problems.task)
            changes: dict[str, Any] = {**setting, "num_trials": 1}
            runs = evaluate(config, workdir, problems._replace(task=task), name, **changes)
            value = validation_score(runs.reports["loss"])
            trials[key] = {
                **setting,
                "real_queries": real_queries,
                "score": value if math.isfinite(value) else math.inf,
                **{metric: values.mean() for metric, values in per_run(runs).items()},
            }
        return trials[key]["score"]

    finalists = search(name, score)[:_NUM_FINALISTS]
    best = min(finalists, key=lambda setting: score(setting, config.validation.real_queries))
    return {"best": best, "trials": list(trials.values())}


def main(config: ConfigDict, workdir: Workdir) -> None:
    names = [name for name in config.optimizers if name in config.tuned]
    if not names:
        raise InputError(f"Nothing to tune. Put some of {list(config.tuned)} in config.optimizers.")
    problems = load_problems(config, "validation")
    tuned = {}
    for name in names:
        tuned[name] = tune(config, workdir, problems, name)
        print(*(f"--config.tuned.{name}.{k}={v:g}" for k, v in tuned[name]["best"].items()))
    workdir.write_results({"tuned": tuned, **describe(problems)})


if __name__ == "__main__":
    launch(main)
