"""What `zo.meta_train` learns from the journals of earlier fits, and what it then still spends."""

from pathlib import Path
from typing import Any

import numpy as np

import zo_l2l_jax as zo
from benchmarks.least_squares.families import references
from benchmarks.least_squares.families_problems import FITS
from benchmarks.minimize.runs import markdown

FAMILIES = ("dose", "peaks", "sea")
_MAX_EVALS, _BUDGET, _CLOSE = 40, 200, 1.05  # As in benchmarks.least_squares.families.


def _row(name: str, split: str, folder: Path) -> list[str]:
    fits = FITS[name]()

    def fit(member: Any, **options: Any) -> zo.LeastSquaresResult:
        options |= {"bounds": fits.bounds, "max_evals": _BUDGET, "standard_errors": False}
        return zo.least_squares(lambda x: fits.residuals(x, member), fits.x0, **options)

    training = fits.members["training"]
    journals = [folder / f"{name}-{number}.jsonl" for number in range(len(training))]
    for member, journal in zip(training, journals, strict=True):
        fit(member, journal=journal)
    trained = zo.meta_train(
        fits.residuals,
        fits.x0,
        training,
        fits.members["validation"],
        max_evals=_MAX_EVALS,
        least_squares=True,
        bounds=fits.bounds,
        journals=journals,
    )
    pairs = list(zip(fits.members[split], references(fits, split)["sums"], strict=True))

    def median(optimizer: zo.Optimizer | None) -> str:
        runs = (fit(member, optimizer=optimizer, target=_CLOSE * best) for member, best in pairs)
        return f"{np.median([r.nfev if r.stop_reason == 'target' else np.inf for r in runs]):g}"

    return [name, f"{len(training)}", f"{trained.nfev}", median(trained.optimizer), median(None)]


def table(split: str, folder: Path) -> str:
    members = "test" if split == "test" else "validation"
    columns = ["Family", "Journals", "New evaluations in training", "Trained", "Untrained, from x0"]
    return markdown(columns, [_row(name, members, folder) for name in FAMILIES])
