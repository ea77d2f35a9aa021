"""Three differential equations, to be calibrated to measurements.

Every unknown is positive. Its bounds are the round figures that someone who knows only the units
would give, and a seed draws a start within a factor of three of a round guess.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from benchmarks.least_squares.problems import Problem, Residuals
from benchmarks.minimize.applied_problems import lotka_volterra_errors

_SPREAD = 3

# Boys in bed, and convalescent, on each day from 22 January 1978. "Influenza in a boarding school",
# British Medical Journal, 4 March 1978, as tabulated in the R package outbreaks.
_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
_CONVALESCENT = (0, 0, 0, 0, 9, 17, 105, 162, 176, 166, 150, 85, 47, 20)
_BOYS = 763
_STEPS_A_DAY = 10

# Minutes, and the percentages of alpha-pinene, dipentene, allo-ocimene, pyronene and a dimer.
# Measured by Fuguitt and Hawkins (1947), as given in the MINPACK-2 collection of test problems.
_PINENE = np.array(
    [
        [1230, 88.35, 7.3, 2.3, 0.4, 1.75],
        [3060, 76.4, 15.6, 4.5, 0.7, 2.8],
        [4920, 65.1, 23.1, 5.3, 1.1, 5.8],
        [7800, 50.4, 32.9, 6.0, 1.5, 9.3],
        [10680, 37.5, 42.7, 6.0, 1.9, 12.0],
        [15030, 25.9, 49.1, 5.9, 2.2, 17.0],
        [22620, 14.0, 57.4, 5.1, 2.6, 21.0],
        [36420, 4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)


def _lynx_and_hare(unknowns: np.ndarray) -> np.ndarray:
    return lotka_volterra_errors(np.log(unknowns))


def _influenza(unknowns: np.ndarray) -> np.ndarray:
    """Boys pass from susceptible to infectious, to bed, to convalescence, and back to class."""
    contact, to_bed, recovery, to_class, infectious = unknowns.tolist()
    susceptible, in_bed, convalescent = _BOYS - infectious - _IN_BED[0], _IN_BED[0], 0.0
    shares = [-math.expm1(-rate / _STEPS_A_DAY) for rate in (to_bed, recovery, to_class)]
    path = []
    for _ in range(_STEPS_A_DAY * (len(_IN_BED) - 1)):
        infected = -susceptible * math.expm1(-contact * infectious / _BOYS / _STEPS_A_DAY)
        sickened, recovered = shares[0] * infectious, shares[1] * in_bed
        susceptible -= infected
        infectious += infected - sickened
        in_bed += sickened - recovered
        convalescent += recovered - shares[2] * convalescent
        path.append((in_bed, convalescent))
    daily = np.array(path[_STEPS_A_DAY - 1 :: _STEPS_A_DAY])
    return (daily - np.transpose([_IN_BED, _CONVALESCENT])[1:]).ravel()


def _pinene(unknowns: np.ndarray) -> np.ndarray:
    """Five reactions of first order, in the scheme of Box, Hunter, MacGregor and Erjavec (1973)."""
    rates = np.zeros((5, 5))
    rates[[1, 2, 3, 4, 2], [0, 0, 2, 2, 4]] = unknowns  # To a product, from a source.
    rates -= np.diag(rates.sum(axis=0))
    shares = scipy.linalg.expm(_PINENE[:, 0, None, None] * rates)[:, :, 0]
    return (100 * shares - _PINENE[:, 1:]).ravel()


class Calibration(NamedTuple):
    residuals: Residuals
    guess: list[float]
    lower: list[float]
    upper: list[float]


CALIBRATIONS = {
    "Lynx and hare": Calibration(
        _lynx_and_hare,
        [1, 0.05, 1, 0.05, 30, 4],
        [0.01, 1e-4, 0.01, 1e-4, 0.1, 0.1],
        [10, 1, 10, 1, 1000, 1000],
    ),
    "Influenza": Calibration(_influenza, [1] * 5, [0.01] * 5, [100] * 5),
    "Alpha-pinene": Calibration(_pinene, [1e-4] * 5, [1e-8] * 5, [1] * 5),
}


def draw(name: str, seed: int) -> Problem:
    residuals, guess, lower, upper = CALIBRATIONS[name]
    x0 = guess * _SPREAD ** np.random.default_rng(seed).uniform(-1, 1, len(guess))
    return Problem(f"{name}-{seed}", residuals, x0, None, np.array(lower), np.array(upper))


def in_logarithms(solver: Callable[[Problem, int, int], object]) -> Callable[..., object]:
    """The solver, given the logarithms of the unknowns by hand."""

    def solve(problem: Problem, budget: int, seed: int) -> object:
        x0, lower, upper = np.log([problem.x0, problem.lower, problem.upper])
        logged = problem._replace(residuals=lambda logs: problem.residuals(np.exp(logs)))
        return solver(logged._replace(x0=x0, lower=lower, upper=upper), budget, seed)

    return solve
