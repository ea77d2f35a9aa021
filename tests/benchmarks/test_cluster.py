import numpy as np
import pytest

import zo_l2l_jax as zo
from benchmarks.cluster import problems
from benchmarks.cluster.clock import SIGMA, WORKERS, SimulatedPool
from tests.minimization.climber import climber


@pytest.mark.parametrize("name", problems.FUNCTIONS)
def test_a_problem_is_0_at_its_solution_and_higher_around(name):
    fun, _, solution = problems.load(name, 0)
    around = solution + 0.1 * np.random.default_rng(0).normal(size=(20, len(solution)))
    assert fun(solution) == pytest.approx(0, abs=1e-12) and min(map(fun, around)) > 0


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_clock_gives_the_time_of_a_schedule_worked_out_by_hand(asynchronous):
    durations = np.random.default_rng([0, 1]).lognormal(0, SIGMA, (10, WORKERS))
    ends = np.zeros(WORKERS)
    for duration in durations.ravel():
        ends[ends.argmin()] += duration
    expected = ends.max() if asynchronous else durations.max(axis=1).sum()
    with SimulatedPool(0) as pool:
        options = {"executor": pool, "asynchronous": asynchronous, "optimizer": climber()}
        zo.minimize(np.linalg.norm, np.ones(2), max_evals=durations.size, **options)
    assert pool.now == pytest.approx(expected)
    assert pool.busy_share(pool.now) == pytest.approx(durations.sum() / WORKERS / expected)
