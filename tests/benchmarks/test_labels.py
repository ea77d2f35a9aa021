"""The meter and the exact optimum of the benchmarks by labels."""

import numpy as np
import pytest

from benchmarks.attack.attack_tables import Problem
from benchmarks.attack.label_peers import Finished, Meter


def test_the_meter_credits_only_queries_within_the_budget():
    meter = Meter(np.zeros(2), label=0, budget=3)
    with pytest.raises(Finished):
        meter.around(lambda x: x[:, 0] > 0.2)([[0.1, 0], [0.3, 0.4], [0.9, 0], [0.25, 0]])
    assert meter.outcome() == {"queries": 3, "distortion": pytest.approx(0.5), "at_half": np.inf}


def test_no_row_of_another_class_is_nearer_than_the_optimum():
    problem = Problem("iris", "tree")
    cloud = np.random.default_rng(0).random((100_000, 4))
    classes = problem.model.predict(problem.low + cloud * problem.span)
    for row, least in zip(problem.rows["validation"], problem.optimum("validation"), strict=True):
        others = cloud[classes != problem.labels[row]]
        assert least <= np.linalg.norm(others - problem.units[row], axis=1).min() < least + 0.12
