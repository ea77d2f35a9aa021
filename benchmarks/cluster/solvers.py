"""The contestants with a pool of workers. Each starts from `x0`, and stops at the target."""

import concurrent.futures
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

import zo_l2l_jax as zo
from benchmarks.cluster.clock import WORKERS
from benchmarks.cluster.problems import LOWER, UPPER, Problem

_FIRST_STEP = 2.0  # A fifth of the box, as pycma's authors set it on COCO.


def _ours(
    problem: Problem, pool: Executor, budget: int, target: float, seed: int, **options: Any
) -> None:
    if options.pop("learned", False):
        options["optimizer"] = zo.pretrained("quadratic")
    options |= {"bounds": (LOWER, UPPER), "max_evals": budget, "target": target, "seed": seed}
    zo.minimize(problem.fun, problem.x0, executor=pool, **options)


def _tpe(problem: Problem, pool: Executor, budget: int, target: float, seed: int) -> None:
    """Asynchronously, with the constant liar, and with one model of all variables together."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True, multivariate=True)
    study, names = optuna.create_study(sampler=sampler), [f"x{i}" for i in range(len(problem.x0))]
    study.enqueue_trial(dict(zip(names, problem.x0, strict=True)))
    under_way: dict[Any, Any] = {}
    while under_way or budget:
        while budget and len(under_way) < WORKERS:
            trial, budget = study.ask(), budget - 1
            x = np.array([trial.suggest_float(name, LOWER, UPPER) for name in names])
            under_way[pool.submit(problem.fun, x)] = trial
        for future in concurrent.futures.wait(under_way, return_when="FIRST_COMPLETED")[0]:
            study.tell(under_way.pop(future), future.result())
            if future.result() <= target:
                return


def _cma(problem: Problem, pool: Executor, budget: int, target: float, seed: int) -> None:
    """A generation has a point for each worker."""
    import cma

    options = {"popsize": WORKERS, "bounds": [LOWER, UPPER], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(problem.x0, _FIRST_STEP, options)
    strategy.inject([problem.x0], force=True)
    for _ in range(budget // WORKERS):
        points = strategy.ask()
        futures = [pool.submit(problem.fun, x) for x in points]
        concurrent.futures.wait(futures)
        strategy.tell(points, values := [future.result() for future in futures])
        if min(values) <= target:
            return


SOLVERS: dict[str, tuple[str, Callable[..., None]]] = {
    "asynchronous": ("Asynchronous", functools.partial(_ours, asynchronous=True)),
    "learned": (
        "Asynchronous, with networks",
        functools.partial(_ours, asynchronous=True, learned=True),
    ),
    "steps": ("In steps", _ours),
    "tpe": ("Optuna's TPE", _tpe),
    "cma": ("pycma", _cma),
}
