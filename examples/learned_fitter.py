"""Learns to fit a curve to countries' birth rates, then fits new countries and plots the fits.

pip install statsmodels && python examples/learned_fitter.py

The data is the World Bank's births per woman from 1960 to 2011, as statsmodels ships it.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from statsmodels.datasets import fertility

import zo_l2l_jax as zo

YEARS = np.arange(1960, 2012)
VARIABLES = {
    "before": zo.Real(0, 12, start=6.0),
    "after": zo.Real(0, 12, start=2.0),
    "middle": zo.Real(1945, 2025),
    "duration": zo.Real(1, 70, log=True),
    "drift": zo.Real(-0.15, 0.15),
}
NUM_NEW = 12


def curve(x: dict[str, Any]) -> np.ndarray:
    """A fall from one level to another, on a slow drift. It stands for a costly simulator."""
    share = (1 + np.tanh((YEARS - x["middle"]) / x["duration"])) / 2
    return x["before"] + share * (x["after"] - x["before"]) + x["drift"] * (YEARS - 1985)


def residuals(x: dict[str, Any], births: np.ndarray) -> np.ndarray:
    return curve(x) - births


def main(path: Path = Path("birth_rates.png"), max_train_evals: int = 5000) -> np.ndarray:
    table = fertility.load_pandas().data.set_index("Country Name")[list(map(str, YEARS))]
    table = table.dropna().sample(frac=1, random_state=0)
    series = list(table.to_numpy())
    trained = zo.meta_train(
        residuals,
        VARIABLES,
        series[:64],
        series[64:80],
        max_evals=40,
        max_train_evals=max_train_evals,
        least_squares=True,
    )

    def fit(births: np.ndarray, max_evals: int) -> Any:
        options: dict[str, Any] = {"max_evals": max_evals, "standard_errors": False}
        return zo.least_squares(
            lambda x: residuals(x, births), VARIABLES, optimizer=trained.optimizer, **options
        )

    figure, ratios = Figure((11, 7), layout="constrained"), []
    panels = figure.subplots(3, NUM_NEW // 3, sharex=True).ravel()
    for panel, country, births in zip(
        panels, table.index[-NUM_NEW:], series[-NUM_NEW:], strict=True
    ):
        quick, finished = fit(births, 2), fit(births, 40)
        ratios.append(quick.fun / finished.fun)
        panel.plot(YEARS, births, ".", color="0.6", label="Measured")
        panel.plot(YEARS, curve(quick.x), label="After 2 evaluations")
        panel.plot(YEARS, curve(finished.x), "--", label="After 40")
        panel.set_title(country)
    figure.supylabel("Births per woman")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path)
    print(f"Training took {trained.nfev} evaluations. The fits are in {path}.")
    print("Sums of squares after 2 evaluations, over those after 40:", np.round(ratios, 2))
    return np.array(ratios)


if __name__ == "__main__":
    main()
