import numpy as np
import pytest

pytest.importorskip("scipy")

from benchmarks.minimize import coco, coco_solvers


def test_a_peer_is_held_to_its_budget():
    values = []

    def function(x):
        values.append(np.sum(np.cos(x + 1)))
        return values[-1]

    best = coco_solvers.best_value("lbfgsb", coco_solvers.Budgeted(function, 3, 200), seed=1)
    assert (len(values), best) == (200, min(values))


def test_a_tie_is_not_a_win():
    cases = [coco.Case(function, 80, 1, 10) for function in (1, 6, 10, 15, 20)]
    values = np.array([[1, 2], [1, 2], [1, 2], [5, 5 + 1e-12], [2, 1]])
    report = coco.report(("general", "peer"), cases, values)
    assert "| all | 3/1/1 (60%) |" in report
    assert "| all | 1.30 | 1.70 |" in report
    assert "Lost to peer on: f20 x1" in report
