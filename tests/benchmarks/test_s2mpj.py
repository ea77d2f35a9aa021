import numpy as np
import pytest

pytest.importorskip("scipy")

from benchmarks.minimize import peers, runs, s2mpj, s2mpj_problems


def test_a_run_keeps_to_its_budget_and_records_true_values():
    values = []

    def fun(x):
        values.append(1 + x @ x)
        return values[-1]

    problem = s2mpj_problems.Problem(fun, np.ones(2), np.full(2, -9), np.full(2, 9))
    run = runs.run(peers.PEERS["lbfgsb"], problem, 10, seed=0, noise=0.1)
    assert (run["evaluations"], run["start"]) == (10, 3)
    assert run["progress"][-1][1] == min(values[:10])


def test_a_problem_is_solved_near_the_best_value_of_any_solver():
    def run(*progress):
        return {"dimension": 1, "start": 1001, "progress": progress, "returned": progress[-1][1]}

    quick, slow = {"P": run((1, 1001), (10, 1.5))}, {"P": run((1, 1001), (50, 1))}
    results = {"plain": {"quick": quick, "slow": slow}}
    coarse, fine = (s2mpj.goals(results, tolerance) for tolerance in (1e-3, 1e-5))
    costs = [s2mpj.costs(each, goal)[0] for goal in (coarse, fine) for each in (quick, slow)]
    assert costs == [5, 25, np.inf, 25]


@pytest.mark.parametrize("peer", ["cobyqa", "bobyqa", "lbfgsb", "nelder_mead", "pybobyqa"])
def test_a_local_solver_starts_again_and_leaves_the_first_valley(peer):
    pytest.importorskip({"bobyqa": "nlopt", "pybobyqa": "pybobyqa"}.get(peer, "scipy"))

    def two_valleys(x):
        return min(1 + np.sum((x - 1) ** 2), np.sum((x + 1) ** 2) / 3)

    problem = s2mpj_problems.Problem(two_valleys, np.full(2, 1.1), np.full(2, -3), np.full(2, 2))
    run = runs.run(peers.PEERS[peer], problem, 500 if peer == "nelder_mead" else 200, seed=0)
    assert run["luckiest"] < 1e-3


def test_a_shifted_start_keeps_its_scale_its_bounds_and_a_finite_value():
    def fun(x):
        return 0.0 if x[0] < 1e-6 else np.nan

    x0, lower, upper = np.array([[1e-6, 0, 1e3], [-np.inf, -1, 999], [np.inf, 1, 1001]])
    for seed in range(5):
        moved = s2mpj_problems.shifted(s2mpj_problems.Problem(fun, x0, lower, upper), seed).x0
        assert fun(moved) == 0
        assert np.all((moved != x0) & (np.abs(moved - x0) < [1e-6, 1, 1]))
