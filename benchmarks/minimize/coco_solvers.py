"""The contestants on COCO. Each starts at 0, without bounds, with a step size of 2."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.ours import shipped
from zo_l2l_jax.minimization import minimize

STEP_SIZE = 2.0
_ADAM_LEARNING_RATES = (0.02, 0.08, 0.3)
_ADAM_MUS = (1e-3, 0.3)
_LES_POPULATION = 16


class _BudgetSpent(Exception):
    pass


class Budgeted:
    """A function that keeps its least value, and refuses to pass its budget."""

    def __init__(
        self, function: Callable[[np.ndarray], float], dimension: int, budget: int
    ) -> None:
        self.function, self.dimension, self.budget = function, dimension, budget
        self.count, self.best = 0, math.inf

    def __call__(self, x: np.ndarray) -> float:
        if self.count == self.budget:
            raise _BudgetSpent
        self.count += 1
        value = float(self.function(x))
        self.best = min(self.best, value)
        return value


def best_value(solver: str, fun: Budgeted, seed: int) -> float:
    """Runs one of `SOLVERS` until the budget is spent."""
    with contextlib.suppress(_BudgetSpent):
        SOLVERS[solver](fun, seed)
    return fun.best


def _ours(fun: Budgeted, seed: int, *, name: str, is_trained: bool = True) -> None:
    optimizer = shipped(name, is_trained)
    options: dict[str, Any] = {"max_evals": fun.budget, "step_size": STEP_SIZE, "seed": seed}
    minimize(fun, np.zeros(fun.dimension), optimizer=optimizer, **options)


def _cma(fun: Budgeted, seed: int, *, diagonal: bool) -> None:
    import cma

    options = {"CMA_diagonal": diagonal, "seed": seed, "verbose": -9}
    while True:  # Starts again if it converges early.
        strategy = cma.CMAEvolutionStrategy(np.zeros(fun.dimension), STEP_SIZE, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [fun(point) for point in points])
        options["seed"] += 1


def _lbfgsb(fun: Budgeted, seed: int) -> None:
    import scipy.optimize

    rng, start = np.random.default_rng(seed), np.zeros(fun.dimension)
    options = {"maxfun": fun.budget, "maxiter": fun.budget, "ftol": 1e-15, "gtol": 1e-9}
    while True:  # Starts again elsewhere if it converges early.
        scipy.optimize.minimize(fun, start, method="L-BFGS-B", options=options)
        start = STEP_SIZE * rng.normal(size=fun.dimension)


def _ngopt(fun: Budgeted, seed: int) -> None:
    import nevergrad

    variables = nevergrad.p.Array(init=np.zeros(fun.dimension)).set_mutation(sigma=STEP_SIZE)
    variables.random_state.seed(seed)
    optimizer = nevergrad.optimizers.NGOpt(variables, budget=fun.budget)
    for _ in range(fun.budget):
        candidate = optimizer.ask()
        optimizer.tell(candidate, fun(candidate.value))


def _learned_es(fun: Budgeted, seed: int, *, name: str) -> None:
    strategy, params = _learned_es_of(name, fun.dimension)
    key = jax.random.key(seed)
    state = strategy.init(key, jnp.zeros(fun.dimension), params)
    while True:
        key, step_key = jax.random.split(key)
        points, state = strategy.ask(step_key, state, params)
        values = np.array([fun(point) for point in np.asarray(points, np.float64)], np.float32)
        state, _ = strategy.tell(step_key, points, values, state, params)


@functools.cache
def _learned_es_of(name: str, dimension: int) -> tuple[Any, Any]:
    from evosax import algorithms

    strategy = getattr(algorithms, name)(_LES_POPULATION, jnp.zeros(dimension))
    return strategy, strategy.default_params.replace(std_init=STEP_SIZE)


def _tuned_adam(fun: Budgeted, seed: int) -> None:
    """Every setting gets the whole budget, and the best one counts."""
    start = np.zeros(fun.dimension)
    for optimizer in _adam_grid():
        result = minimize(fun.function, start, max_evals=fun.budget, optimizer=optimizer, seed=seed)
        fun.best = min(fun.best, result.fun)


@functools.cache
def _adam_grid() -> list[zo.Optimizer]:
    grid = itertools.product(_ADAM_LEARNING_RATES, _ADAM_MUS)
    return [zo.zo_adam(learning_rate, mu=mu) for learning_rate, mu in grid]


SOLVERS: dict[str, Callable[[Budgeted, int], None]] = {
    "general": functools.partial(_ours, name="general"),
    "general_untrained": functools.partial(_ours, name="general", is_trained=False),
    "quadratic": functools.partial(_ours, name="quadratic"),
    "quadratic_untrained": functools.partial(_ours, name="quadratic", is_trained=False),
    "diagonal_cma": functools.partial(_cma, diagonal=True),
    "full_cma": functools.partial(_cma, diagonal=False),
    "lbfgsb": _lbfgsb,
    "ngopt": _ngopt,
    "learned_es": functools.partial(_learned_es, name="LearnedES"),
    "evolution_transformer": functools.partial(_learned_es, name="EvoTF_ES"),
    "tuned_zo_adam": _tuned_adam,
}
