import numpy as np
import pytest

pytest.importorskip("scipy")

from benchmarks.minimize import constrained, constrained_problems, designs_problems, runs
from benchmarks.minimize.constrained_peers import CONSTRAINED_PEERS
from benchmarks.minimize.constrained_problems import ConstrainedProblem, Linear
from zo_l2l_jax.core.outcome import Outcome


def on_a_disc(x):
    """On the line x = 3y, the least value within the unit disc is -4 / sqrt(10)."""
    return Outcome(x[0] + x[1], np.array([x @ x - 1]), np.array([x[0] - 3 * x[1]]))


DISC = ConstrainedProblem(
    on_a_disc,
    x0=np.array([-2.0, -2.0]),
    lower=np.array([-2.0, -3.0]),
    upper=np.array([5.0, 1.0]),
    is_equality=np.array([False, True]),
    linear=Linear(np.array([False, True]), np.array([[1.0, -3.0]]), np.zeros(1)),
)


def visiting(*points):
    return lambda problem, budget, seed: [problem.fun(np.array(x)) for x in points]


def test_a_point_is_charged_once_and_counts_only_if_feasible():
    solver = visiting([-2, -2], [0.3, 0.1], [0.3, 0.1], [-0.5, 0], [0, 0], [-0.3, -0.1])
    run = runs.run_constrained(solver, DISC, budget=4, seed=0)
    assert (run["progress"], run["start_value"]) == ([(2, 0.4), (4, 0)], -4)


def test_a_feasibility_problem_ends_at_its_first_feasible_point():
    solver = visiting([-2, -2], [0.3, 0.1], [0, 0])
    run = runs.run_constrained(solver, DISC._replace(has_objective=False), budget=9, seed=0)
    assert run["evaluations"] == 2


@pytest.mark.parametrize(
    ("start", "goal"), [(1002, 3), (-998, 3), (2, 2 + 2e-5), (np.nan, 2 + 2e-5)]
)
def test_the_goal_lies_above_the_best_feasible_value(start, goal):
    found = [{"start_value": start, "progress": each} for each in ([], [(1, 7), (5, 2)], [(2, 4)])]
    assert constrained.goal(found) == pytest.approx(goal, abs=1e-12)
    assert constrained.goal(found[:1]) == -np.inf


@pytest.mark.parametrize("peer", CONSTRAINED_PEERS)
def test_each_peer_finds_a_known_optimum_and_spends_its_budget(peer):
    if peer == "nlopt_cobyla":
        pytest.importorskip("nlopt")
    run = runs.run_constrained(CONSTRAINED_PEERS[peer], DISC, budget=50, seed=0)
    assert run["luckiest"] == pytest.approx(-4 / 10**0.5, abs=1e-4)
    assert run["evaluations"] == 50


@pytest.mark.parametrize("name", designs_problems.DESIGNS)
def test_each_design_has_its_published_optimum(name):
    run = runs.run_constrained(CONSTRAINED_PEERS["slsqp"], designs_problems.load(name, 20), 600, 20)
    assert run["luckiest"] == pytest.approx(designs_problems.DESIGNS[name].optimum, rel=1e-4)


def test_a_recorded_problem_is_the_published_one():
    pytest.importorskip("optiprofiler")
    problem = constrained_problems.load("HS71")  # Hock and Schittkowski's, as in Ipopt's tutorial.
    a, b, c, d = x = np.array([1.5, 2.0, 3.0, 4.5])
    expected = [a * d * (a + b + c) + c, 25 - a * b * c * d, x @ x - 40]
    np.testing.assert_allclose(np.hstack(problem.fun(x)), expected)
    assert problem.is_equality.tolist() == [False, True]
