import jax
import numpy as np
import pytest

from zo_l2l_jax.tasks.analytic import FAMILIES, exact_values, sample_problem


@pytest.mark.parametrize("family", FAMILIES)
def test_the_least_value_is_zero_at_the_optimum(family):
    rng = np.random.default_rng(0)
    for _ in range(10):
        problem = sample_problem(rng, 256, family)
        points = np.vstack([problem.optimum, rng.uniform(-1, 1, (9, 256))])
        values = np.asarray(jax.jit(exact_values)(problem, points))
        assert values[0] == 0
        assert not (values[1:] <= 0).any()
        assert np.abs(problem.optimum).max() <= problem.bound
