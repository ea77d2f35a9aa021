"""The contestants on problems with integers and choices. None is given a start."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.ours import shipped
from benchmarks.minimize.peers import Solver

_FIRST_STEP = 0.2  # Of each range, as Tušar, Brockhoff and Hansen (2019) run CMA-ES on bbob-mixint.


class Variable(NamedTuple):
    """A "real", an "integer" or a "choice", which is numbered from `low` to `high`."""

    kind: str
    low: float
    high: float
    log: bool = False  # For reals only.


class MixedProblem(NamedTuple):
    """`fun` takes a vector. `x0` is any valid point."""

    fun: Callable[[np.ndarray], float]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variables: list[Variable]


def mixed_problem(fun: Callable[[np.ndarray], float], variables: list[Variable]) -> MixedProblem:
    lower, upper = np.array([(each.low, each.high) for each in variables], float).T
    return MixedProblem(fun, lower, lower, upper, variables)


def _ours(problem: MixedProblem, budget: int, seed: int, *, is_trained: bool) -> None:
    def declared(kind: str, low: float, high: float, log: bool) -> Any:
        if kind == "real":
            return zo.Real(low, high, log=log)
        if kind == "integer":
            return zo.Integer(int(low), int(high))
        return zo.Choice(list(range(int(low), int(high) + 1)))

    zo.minimize(
        lambda values: problem.fun(np.array(values, float)),
        [declared(*each) for each in problem.variables],
        max_evals=budget,
        optimizer=shipped("quadratic", is_trained),
        seed=seed,
    )


def _optuna(problem: MixedProblem, budget: int, seed: int, *, sampler: str) -> None:
    """With the sampler's defaults."""
    import optuna

    def suggest(trial: Any, name: str, kind: str, low: float, high: float, log: bool) -> float:
        if kind == "real":
            return trial.suggest_float(name, low, high, log=log)
        if kind == "integer":
            return trial.suggest_int(name, int(low), int(high))
        return trial.suggest_categorical(name, range(int(low), int(high) + 1))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
    for _ in range(budget):
        trial = study.ask()
        x = [suggest(trial, f"x{index}", *each) for index, each in enumerate(problem.variables)]
        study.tell(trial, problem.fun(np.array(x, float)))


def _cma_with_margin(problem: MixedProblem, budget: int, seed: int) -> None:
    """Starts in the middle. If it stops, it starts again at random with twice the population."""
    import cmaes

    rng, width = np.random.default_rng(seed), problem.upper - problem.lower
    bounds = np.transpose([problem.lower, problem.upper])
    steps = np.array([each.kind != "real" for each in problem.variables], float)
    mean, size = problem.lower + width / 2, None
    for count in itertools.count():
        options = {"seed": seed + count, "population_size": size, "cov": np.diag(width**2)}
        strategy = cmaes.CMAwM(mean, _FIRST_STEP, bounds, steps, **options)
        while not strategy.should_stop():
            asked = [strategy.ask() for _ in range(strategy.population_size)]
            strategy.tell([(raw, problem.fun(rounded)) for rounded, raw in asked])
        mean, size = rng.uniform(problem.lower, problem.upper), 2 * strategy.population_size


OURS: dict[str, Solver] = {
    "ours": functools.partial(_ours, is_trained=True),
    "ours_untrained": functools.partial(_ours, is_trained=False),
}
SOLVERS: dict[str, Solver] = OURS | {
    "cma_with_margin": _cma_with_margin,
    "tpe": functools.partial(_optuna, sampler="TPESampler"),
    "random": functools.partial(_optuna, sampler="RandomSampler"),
}
