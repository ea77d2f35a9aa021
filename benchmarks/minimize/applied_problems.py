"""Tasks that are no test functions. A seed draws the start, and the controller's episodes."""

import math

import numpy as np

from benchmarks.minimize.s2mpj_problems import Problem
from benchmarks.minimize.s2mpj_tracing import Objective

# Thousands of pelts that the Hudson's Bay Company collected in each year from 1900 to 1920.
_HARES = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"  # noqa: E501
_LYNXES = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
_LOG_PELTS = np.log(np.array([_HARES.split(), _LYNXES.split()], float)).T
_STEPS_A_YEAR = 10
_GLASS = 1.52  # Its refractive index.


def _unbounded(fun: Objective, x0: np.ndarray) -> Problem:
    return Problem(fun, x0, np.full(len(x0), -np.inf), np.full(len(x0), np.inf))


def _boxed(fun: Objective, lower: list[float], upper: list[float], seed: int) -> Problem:
    box = np.array([lower, upper], float)
    return Problem(fun, np.random.default_rng(seed).uniform(*box), *box)


def pendulum(seed: int) -> Problem:
    """The cost of two 80-step episodes of gymnasium's Pendulum, over a controller's 6 gains."""
    from gymnasium.envs.classic_control import PendulumEnv

    world = PendulumEnv()

    def cost(gains: np.ndarray) -> float:
        total = 0.0
        for episode in range(2):
            seen, _ = world.reset(seed=2 * seed + episode)
            for _ in range(80):
                cos, sin, speed = seen.tolist()
                terms = (sin, speed, sin * cos, speed * cos, sin * speed**2 / 8, speed**3 / 64)
                seen, reward, *_ = world.step(np.array([2 * math.tanh(gains @ terms)]))
                total -= float(reward)
        return total / 2

    return _unbounded(cost, 0.1 * np.random.default_rng(seed).normal(size=6))


def lotka_volterra_errors(logs: np.ndarray) -> np.ndarray:
    """The log error of each count of pelts, given the logs of four rates and two first counts."""
    birth, hunted, death, fed = np.exp(logs[:4]).tolist()
    hares, lynxes = logs[4:].tolist()
    path, step = [(hares, lynxes)], 1 / _STEPS_A_YEAR
    try:
        for _ in range(_STEPS_A_YEAR * (len(_LOG_PELTS) - 1)):  # Leapfrog, in logarithms.
            hares += step / 2 * (birth - hunted * math.exp(lynxes))
            lynxes += step * (fed * math.exp(hares) - death)
            hares += step / 2 * (birth - hunted * math.exp(lynxes))
            path.append((hares, lynxes))
    except OverflowError:
        return np.full(_LOG_PELTS.size, np.inf)
    return (np.array(path[::_STEPS_A_YEAR]) - _LOG_PELTS).ravel()


def lynx_and_hare(seed: int) -> Problem:
    """The squared log error of Lotka and Volterra's equations, over the logs of 6 unknowns."""

    def error(logs: np.ndarray) -> float:
        return float(np.mean(lotka_volterra_errors(logs) ** 2))

    guess = np.log([1, 0.05, 1, 0.05, 30, 4])
    return _unbounded(error, guess + 0.3 * np.random.default_rng(seed).normal(size=6))


def fit_metric(seed: int) -> Problem:
    """One minus the macro F1 score of `examples/fit_metric.py`, over its 370 weights."""
    from examples import fit_metric as example

    features, labels = (each[: example.NUM_TRAINING] for each in example.load_thumbnails())
    actual = np.bincount(labels, minlength=10)

    def loss(weights: np.ndarray) -> float:
        predicted = (features @ weights[10:].reshape(-1, 10) + weights[:10]).argmax(axis=1)
        hits = np.bincount(labels[predicted == labels], minlength=10)
        return 1 - np.mean(2 * hits / (np.bincount(predicted, minlength=10) + actual))

    kernel = np.random.default_rng(seed).normal(size=360) / 6
    return _unbounded(loss, np.concatenate([np.zeros(10), kernel]))


def reflectance(indices: np.ndarray, thicknesses: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """The share of each wavelength that layers reflect head-on. The first lies on glass."""
    admittance = np.full(len(waves), _GLASS, complex)
    for index, thickness in zip(indices, thicknesses, strict=True):
        phase = 2 * np.pi * index * thickness / waves
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        admittance = (admittance * cos + index * sin) / (cos + admittance * sin / index)
    return np.abs((1 - admittance) / (1 + admittance)) ** 2


def coating(seed: int) -> Problem:
    """The percentage of visible light that coated glass reflects, over 6 thicknesses in nanometres.

    The layers are titania and magnesium fluoride in turn.
    """
    indices, waves = np.tile([2.35, 1.38], 3), np.linspace(400, 700, 31)

    def percentage(thicknesses: np.ndarray) -> float:
        return 100 * float(np.mean(reflectance(indices, thicknesses, waves)))

    return _boxed(percentage, [5] * 6, [200] * 6, seed)


def amplification(
    masses: np.ndarray, tunings: np.ndarray, dampings: np.ndarray, own_damping: float
) -> float:
    """The largest sway of a structure with tuned mass dampers, over its sway under a steady force.

    The dampers' masses and frequencies are shares of the structure's.
    """
    rates = np.linspace(0.5, 1.5, 1001)
    links = tunings[:, None] ** 2 + 2j * (dampings * tunings)[:, None] * rates
    inertia = rates**2 * (1 + masses @ (links / (links - rates**2)))
    return float(np.max(1 / np.abs(1 + 2j * own_damping * rates - inertia)))


def dampers(seed: int) -> Problem:
    """The peak sway of a footbridge, over the tuning and damping of 3 dampers of 1% of its mass."""

    def peak(x: np.ndarray) -> float:
        return amplification(np.full(3, 0.01), x[:3], x[3:], own_damping=0.005)

    return _boxed(peak, [0.7] * 3 + [0.01] * 3, [1.3] * 3 + [0.3] * 3, seed)
