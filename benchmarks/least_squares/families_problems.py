"""Families of least-squares fits: one model, and many series to fit it to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SPLITS = ("training", "validation", "test")
_SIMULATED = (64, 24, 40)  # Members in each split.


class Fits(NamedTuple):
    """`residuals(x, member)`, a rough guess, natural bounds, and the members of each split."""

    residuals: Callable[[np.ndarray, Any], np.ndarray]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    members: dict[str, list[Any]]


def _fits(residuals: Any, variables: list[Any], members: Any, sizes: tuple[int, ...]) -> Fits:
    """Each of the `variables` is a guess, a lower bound and an upper bound."""
    x0, lower, upper = np.array(variables, float).T
    ends = np.cumsum([0, *sizes])
    splits = {name: list(members[ends[i] : ends[i + 1]]) for i, name in enumerate(SPLITS)}
    return Fits(residuals, x0, (lower, upper), splits)


def dose() -> Fits:
    """Simulated: a drug's concentration after an oral dose, in a model with two compartments.

    The variables are the logarithms of the rate of absorption, the clearance, the central volume,
    the flow between the compartments and the peripheral volume. The errors are 5%.
    """
    hours = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 36, 48])

    def log_concentration(x: np.ndarray) -> np.ndarray:
        absorption, clearance, central, flow, peripheral = np.exp(x)
        loss, out, back = clearance / central, flow / central, flow / peripheral
        total = loss + out + back
        fast = (total + np.sqrt(total**2 - 4 * loss * back)) / 2
        rates = np.array([absorption, fast, loss * back / fast])
        shares = (back - rates) / np.prod(rates - rates[:, None] + np.eye(3), axis=1)
        return np.log(100 * absorption / central * np.exp(-np.outer(hours, rates)) @ shares + 1e-3)

    rng, count = np.random.default_rng(0), sum(_SIMULATED)
    truths = np.log([1.5, 4, 20, 6, 50]) + 0.35 * rng.normal(size=(count, 5))
    series = [log_concentration(x) + 0.05 * rng.normal(size=len(hours)) for x in truths]
    variables = np.log([(1, 0.1, 10), (3, 0.3, 30), (30, 3, 300), (3, 0.3, 60), (30, 3, 500)])
    return _fits(lambda x, y: log_concentration(x) - y, list(variables), series, _SIMULATED)


def peaks() -> Fits:
    """Simulated: a spectrum of three overlapping Gaussian peaks on a sloping background."""
    grid = np.linspace(0, 10, 100)

    def spectrum(x: np.ndarray) -> np.ndarray:
        heights, centres, widths = x[:9].reshape(3, 3)
        shapes = np.exp(-0.5 * ((grid[:, None] - centres) / widths) ** 2)
        return shapes @ heights + x[9] + x[10] * grid

    rng, count = np.random.default_rng(1), sum(_SIMULATED)
    usual = np.array([3, 5, 2, 3, 5, 7, 0.5, 0.7, 0.6, 1, 0.05])
    ranges = np.array([1.2, 2, 0.8, 0.4, 0.4, 0.4, 0.15, 0.2, 0.18, 0.5, 0.05])
    truths = usual + ranges * rng.uniform(-1, 1, (count, 11))
    series = [spectrum(x) + 0.1 * rng.normal(size=len(grid)) for x in truths]
    variables = [(2, 0, 10)] * 3 + [(2.5, 0, 10), (5, 0, 10), (7.5, 0, 10)] + [(1, 0.1, 3)] * 3
    variables += [(0, -5, 5), (0, -1, 1)]
    return _fits(lambda x, y: spectrum(x) - y, variables, series, _SIMULATED)


def sea() -> Fits:
    """Measured: each year's monthly sea temperatures off Peru, from 1950 to 2010.

    The model is a level, a trend and a skewed annual wave. The data is NOAA's, and comes with
    statsmodels.
    """
    from statsmodels.datasets import elnino

    table = elnino.load_pandas().data.drop(columns="YEAR").to_numpy()
    months = np.arange(12.0)

    def residuals(x: np.ndarray, series: np.ndarray) -> np.ndarray:
        level, trend, amplitude, warmest, skew = x
        angle = 2 * np.pi * (months - warmest) / 12
        wave = amplitude * np.cos(angle + skew * np.sin(angle))
        return level + trend * (months - 5.5) / 12 + wave - series

    variables = [(22, 15, 30), (0, -10, 10), (2, 0, 8), (3, -3, 9), (0, -1.5, 1.5)]
    return _fits(residuals, variables, np.random.default_rng(2).permutation(table), (28, 9, 24))


def births() -> Fits:
    """Measured: each country's births per woman from 1960 to 2011, as a logistic fall with a drift.

    The data is the World Bank's, and comes with statsmodels.
    """
    from statsmodels.datasets import fertility

    years = np.arange(1960, 2012)
    table = fertility.load_pandas().data[list(map(str, years))].dropna().to_numpy()
    decades = (years - 1985) / 10

    def residuals(x: np.ndarray, series: np.ndarray) -> np.ndarray:
        before, after, middle, log_duration, drift = x
        share = (1 + np.tanh((decades - middle) * np.exp(-log_duration))) / 2
        return before + share * (after - before) + drift * decades - series

    variables = [(6, 0, 12), (2, 0, 12), (0, -4, 4), (0, -2.5, 2), (0, -1.5, 1.5)]
    return _fits(residuals, variables, np.random.default_rng(3).permutation(table), (96, 32, 60))


def runoff() -> Fits:
    """Simulated: 90 days of a river's flow, from a soil store and two linear reservoirs.

    Each catchment has its own rain, so the residuals of two members do not line up.
    """

    def flow(x: np.ndarray, rain: np.ndarray) -> np.ndarray:
        capacity, evaporation, quick_share, quick_rate, slow_rate = x.tolist()
        soil, quick, slow, flows = capacity / 2, 0.0, 20.0, []
        for today in rain.tolist():
            excess = today * min(soil / capacity, 1) ** 2
            soil += today - excess - evaporation * soil / capacity
            quick = (1 - quick_rate) * quick + quick_share * excess
            slow = (1 - slow_rate) * slow + (1 - quick_share) * excess
            flows.append(quick_rate * quick + slow_rate * slow)
        return np.array(flows)

    rng, members = np.random.default_rng(4), []
    for _ in range(sum(_SIMULATED)):
        rain = rng.exponential(12, 90) * (rng.random(90) < 0.35)
        truth = np.array([120, 3, 0.5, 0.4, 0.04]) * np.exp(0.25 * rng.normal(size=5).clip(-2, 2))
        members.append((rain, flow(truth, rain) + 0.1 * rng.normal(size=90)))
    variables = [(200, 20, 500), (2, 0, 10), (0.3, 0, 1), (0.5, 0.1, 1), (0.02, 0.001, 0.1)]
    return _fits(lambda x, pair: flow(x, pair[0]) - pair[1], variables, members, _SIMULATED)


FITS = {"dose": dose, "peaks": peaks, "sea": sea, "births": births, "runoff": runoff}
