"""The evaluations of earlier runs on the training problems, which spare solving them again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.fitting.residuals import ResidualReader
from zo_l2l_jax.minimization.reading import Reader
from zo_l2l_jax.minimization.records.known import read_known
from zo_l2l_jax.optimizers.minimize.specialized.logarithms import to_logs


class EarlierRun(NamedTuple):
    """Its finite evaluations, the lowest first, in the coordinates of the training."""

    points: np.ndarray
    outputs: np.ndarray
    values: np.ndarray


def read_earlier(
    journals: Any, count: int, domain: Domain, log_units: Any, least_squares: bool
) -> dict[int, EarlierRun]:
    """By the numbers of those of the `count` problems that have a journal with a finite value."""
    if journals is None:
        return {}
    if not isinstance(journals, Sequence) or isinstance(journals, str) or len(journals) != count:
        raise InputError(
            f"journals is {journals!r:.60}. Give a list with a path or None for each of the "
            f"{count} training problems, in their order."
        )
    runs, reader = {}, ResidualReader() if least_squares else Reader()
    for problem, journal in enumerate(journals):
        every = [] if journal is None else read_known(journal, domain, reader)
        if finite := [each for each in every if each.answer and each.answer.is_finite]:
            points = to_logs(np.array([each.x for each in finite]), log_units)
            outputs = np.array([each.output for each in finite])
            order = np.argsort(values := reader.values(outputs), kind="stable")
            runs[problem] = EarlierRun(points[order], outputs[order], values[order])
    return runs
