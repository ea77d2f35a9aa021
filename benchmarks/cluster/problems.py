"""Five smooth problems in a box. A seed moves and turns each, and draws its start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

LOWER, UPPER = -5.0, 5.0
SEEDS = {"development": range(100, 107), "test": range(7)}
_TIMES = np.linspace(0, 4, 20)


def _rosenbrock(z: np.ndarray) -> float:
    z = z / 2 + 1
    return np.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def _two_decays(z: np.ndarray) -> float:
    """The misfit of a sum of two exponentials, in the logarithms of its parameters."""

    def curve(z: np.ndarray) -> np.ndarray:
        a, b, fast, slow = np.array([2, 1, 3, 0.3]) * np.exp(z / 4)
        return a * np.exp(-fast * _TIMES) + b * np.exp(-slow * _TIMES)

    return np.sum((curve(z) - curve(0 * z)) ** 2)


def _ellipsoid(z: np.ndarray) -> float:
    return np.geomspace(1, 1e3, len(z)) @ z**2


def _log_sum_exp(z: np.ndarray) -> float:
    z = z * np.geomspace(0.5, 2, len(z))
    return float(scipy.special.logsumexp([z, -z]) - np.log(2 * len(z)))


def _powell(z: np.ndarray) -> float:
    a, b, c, d = z.reshape(4, -1)
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


# Each has its least value of 0 at 0.
FUNCTIONS: dict[str, tuple[int, Callable[[np.ndarray], float]]] = {
    "Rosenbrock": (4, _rosenbrock),
    "Two decays": (4, _two_decays),
    "Ellipsoid": (8, _ellipsoid),
    "Log-sum-exp": (8, _log_sum_exp),
    "Powell": (8, _powell),
}


class Problem(NamedTuple):
    fun: Callable[[np.ndarray], float]
    x0: np.ndarray
    solution: np.ndarray


def load(name: str, seed: int) -> Problem:
    (dimension, function), rng = FUNCTIONS[name], np.random.default_rng(seed)
    solution, x0 = rng.uniform(-3, 3, (2, dimension))
    rotation = scipy.stats.ortho_group.rvs(dimension, random_state=rng)
    return Problem(lambda x: float(function(rotation @ (x - solution))), x0, solution)


def label(name: str) -> str:
    return f"{name}, d = {FUNCTIONS[name][0]}"
