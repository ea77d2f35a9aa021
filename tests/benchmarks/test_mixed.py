import numpy as np
import pytest

pytest.importorskip("scipy")

from benchmarks.minimize import mixint, runs
from benchmarks.minimize.coco import Case
from benchmarks.minimize.mixed_solvers import SOLVERS, Variable, mixed_problem


@pytest.mark.parametrize(
    ("solver", "library", "budget"), [("cma_with_margin", "cmaes", 200), ("tpe", "optuna", 60)]
)
def test_a_peer_keeps_to_whole_numbers_and_finds_the_right_ones(solver, library, budget):
    pytest.importorskip(library)
    points = []

    def fun(x):
        points.append(x)
        return np.sum((x - [5, 1, 0.3]) ** 2)

    variables = [Variable("integer", 0, 7), Variable("choice", 0, 2), Variable("real", -1, 1)]
    run = runs.run(SOLVERS[solver], mixed_problem(fun, variables), budget, seed=0)
    assert run["evaluations"] == budget
    assert run["luckiest"] < 0.01
    assert not np.any(np.array(points)[:, :2] % 1)


def test_the_variables_of_bbob_mixint_are_as_published():
    pytest.importorskip("cocoex")
    integers = [Variable("integer", 0, high) for high in (1, 3, 7, 15)]
    assert mixint.load(Case(1, 5, 2, 500)).variables == [*integers, Variable("real", -5, 5)]
