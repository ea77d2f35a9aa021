"""How a scarce budget is spent."""

import numpy as np

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl


def two_valleys(x):
    """The start lies in a valley whose floor is at 2. The other, a few steps away, has 1."""
    return min(2 + np.sum(np.cosh(x - 0.2) - 1), 1 + np.sum(np.cosh((x + 2) / 2) - 1))


def test_it_leaves_the_first_valley_and_still_polishes_the_best():
    runs = [zo.minimize(two_valleys, START, max_evals=170, seed=seed) for seed in range(10)]
    assert sum(run.fun < 1 + 1e-6 for run in runs) >= 7
    alone = zo.pretrained("quadratic", restarts=False)
    assert zo.minimize(two_valleys, START, optimizer=alone).fun > 1.99


def test_a_single_valley_is_finished_in_time():
    def fun(x):
        return 5 + np.sum(np.cosh(x - OPTIMUM) * np.arange(1, 6))

    for budget in (90, 120, 200):
        assert zo.minimize(fun, START, max_evals=budget).fun < 20 + 1e-4


def test_seeds_share_few_points():
    def points(seed):
        fun = Recorded(bowl)
        zo.minimize(fun, START, max_evals=20, seed=seed)
        return {x.tobytes() for x in fun.points}

    assert np.median([len(points(0) & points(seed)) for seed in range(1, 6)]) <= 5
