import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zo_l2l_jax.optimizers.paper.estimators import coordinatewise_estimate, gaussian_estimate


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), offset=st.floats(-1e6, 1e6))
def test_an_orthogonal_frame_recovers_a_slope_at_any_offset(seed, offset):
    random = np.random.default_rng(seed)
    slope = random.normal(size=4)
    directions = 2 * np.linalg.qr(random.normal(size=(4, 4)))[0]
    values = offset + np.r_[0, 1e-3 * directions @ slope]
    estimate = gaussian_estimate(values, jnp.asarray(directions), 1e-3)
    np.testing.assert_allclose(estimate, slope, atol=1e-5)


@pytest.mark.parametrize("chunk_size", [1, 3, 64])
def test_central_differences_match_the_closed_form(chunk_size):
    x, batch_sizes = jnp.linspace(-1, 1, 7), []

    def objective(points):
        batch_sizes.append(len(points))
        return jnp.sin(points).sum(1)

    estimate = coordinatewise_estimate(objective, x, 1e-2, chunk_size)
    np.testing.assert_allclose(estimate, np.cos(x), atol=1e-4)
    assert max(batch_sizes) <= 2 * chunk_size


def test_central_differences_never_hold_a_square_matrix():
    estimate = jax.jit(lambda x: coordinatewise_estimate(lambda p: jnp.sin(p).sum(1), x, 1e-2))
    memory = estimate.lower(jnp.zeros(20_000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * 20_000**2 / 20
