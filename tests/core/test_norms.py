import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.core.threat import Threat

ORDERS = {"l1": (1, np.inf), "l2": (2, 2), "linf": (np.inf, 1)}  # Each norm's, and its dual's.
_project = jax.jit(Threat.project)


def _random_projection(seed, name):
    random = np.random.default_rng(seed)
    clean, point = random.random(6, np.float32), random.standard_normal(6, np.float32)
    return Threat(NORMS[name]), point, clean, np.float32(random.uniform(0.05, 1.5))


@pytest.mark.parametrize("name", NORMS)
def test_the_steepest_direction_has_size_one_and_attains_the_dual_norm(name):
    gradient = np.random.default_rng(0).standard_normal((3, 4), np.float32)
    norm, (order, dual) = NORMS[name], ORDERS[name]
    direction = np.ravel(norm.steepest(gradient))
    assert norm.measure(gradient) == pytest.approx(np.linalg.norm(gradient.ravel(), order))
    assert np.linalg.norm(direction, order) == pytest.approx(1)
    assert direction @ gradient.ravel() == pytest.approx(np.linalg.norm(gradient.ravel(), dual))


@settings(max_examples=45, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(list(NORMS)))
def test_projection_matches_a_general_solver(seed, name):
    threat, point, clean, radius = _random_projection(seed, name)
    # The projection keeps every sign, so its magnitudes solve a smooth problem.
    slack = {
        "l1": lambda size: radius - size.sum(),
        "l2": lambda size: radius**2 - size @ size,
        "linf": lambda size: radius - size,
    }
    solution = scipy.optimize.minimize(
        lambda size: np.sum((size - np.abs(point)) ** 2),
        np.zeros(6),
        bounds=[(0, limit) for limit in np.where(point > 0, 1 - clean, clean)],
        constraints={"type": "ineq", "fun": slack[name]},
        tol=1e-10,
    )
    expected = np.sign(point) * solution.x
    np.testing.assert_allclose(_project(threat, point, clean, radius), expected, atol=1e-3)


@pytest.mark.parametrize("name", NORMS)
def test_projection_has_the_derivative_of_finite_differences(name):
    threat, point, clean, _ = _random_projection(1, name)

    def along_a_line(t):
        return _project(threat, point + t * jnp.arange(6.0) / 6, clean, 0.6 + t)

    expected = (along_a_line(0.005) - along_a_line(-0.005)) / 0.01
    np.testing.assert_allclose(jax.jacrev(along_a_line)(0.0), expected, atol=0.01)
