"""An attack within one radius after another, from the smallest.

An input that is fooled is fooled within all larger radii, and needs no further search. Any other
gets the seed and the budget of an attack within that radius alone. Starting from the largest would
save more, but only by calling an input robust within radii at which it was never searched.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.robustness import Robustness
from zo_l2l_jax.attacks.search.problem import Task
from zo_l2l_jax.attacks.setup.goal import is_within
from zo_l2l_jax.attacks.setup.screening import Sample
from zo_l2l_jax.attacks.verify.report import Report


class Curve:
    """Keeps the verdicts that `report` had within each of the `radii`, which rise."""

    def __init__(self, radii: list[Any], report: Report, oracle: Oracle) -> None:
        self._radii, self._report, self._oracle = radii, report, oracle
        self._passed: list[Robustness] = []
        self._screened: list[tuple[Sample, int]] = []  # With the queries that this has taken.

    def first_task(self, sample: Sample) -> Task:
        self._screened.append((sample, int(self._oracle.queries[sample.position])))
        return Task(sample)

    def widen(self) -> Iterator[Task]:
        """Goes on to the next radius, and returns its tasks."""
        status = self._leave_radius().status
        left = [each for each in self._screened if status[each[0].position] != "success"]
        for sample, spent in left:
            self._oracle.renew(sample.position, spent)
        return (Task(sample) for sample, _ in left)

    def result(self) -> AttackResult:
        """Ends the attack. Radii that it has not reached leave their inputs unfinished."""
        while len(self._passed) < len(self._radii) - 1:
            self._leave_radius()
        result, points = self._report.result(), []
        for point in self._passed:
            # A later search may have found a change that fits within this radius too.
            is_fooled = is_within(result.distortion, point.epsilon)
            status = np.where(is_fooled, "success", point.status)
            points.append(Robustness(point.epsilon, status, np.where(is_fooled, "", point.reasons)))
        return dataclasses.replace(result, _smaller_radii=tuple(points))

    def _leave_radius(self) -> Robustness:
        point, radius = self._report.result().curve[-1], self._radii[len(self._passed)]
        self._passed.append(dataclasses.replace(point, epsilon=float(radius)))
        self._report.reopen()
        return point
