"""`minimize` with other optimizers than its default."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, Recorded, bowl

SGD = zo.zo_sgd(0.1)


class WalkState(NamedTuple):
    x: jax.Array
    value: jax.Array


# A user's own optimizer. It compares values across steps, so it needs them unshifted.
WALK = zo.Optimizer(
    init=lambda key, x0: WalkState(x0, jnp.float32(jnp.inf)),
    ask=lambda state: (state.x[None] + 0.25, state),
    tell=lambda state, values: WalkState(
        jnp.where(values[0] < state.value, state.x + 0.25, state.x),
        jnp.minimum(values[0], state.value),
    ),
    num_points=1,
)


@pytest.mark.parametrize("optimizer", [SGD, zo.zo_adam(0.1), zo.zo_szvr_g(0.05)])
def test_the_papers_optimizers_keep_to_bounds_and_see_through_an_offset(optimizer):
    fun = Recorded(lambda x: bowl(x) + 1e9)
    result = zo.minimize(fun, START, optimizer=optimizer, bounds=(-2.5, 3.5), max_evals=4000)
    assert result.nfev == len(fun.points) == 4000
    assert -2.5 <= np.min(fun.points) <= np.max(fun.points) <= 3.5
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.05)


def test_queries_what_a_loop_by_hand_would(recorded_bowl):
    zo.minimize(recorded_bowl, START + 1, optimizer=SGD, max_evals=63, seed=3)
    state, expected = SGD.init(jax.random.key(3), jnp.ones(5)), []
    for _ in range(3):
        points, state = SGD.ask(state)
        expected.extend(points)
        state = SGD.tell(state, bowl(np.asarray(points, np.float64)))
    np.testing.assert_allclose(recorded_bowl.points, expected, atol=5e-3)


def test_a_users_own_optimizer():
    result = zo.minimize(lambda x: np.sum((x - 2) ** 2), START, optimizer=WALK, max_evals=20)
    np.testing.assert_array_equal(result.x, START + 2)


def test_steps_back_out_of_a_region_without_values():
    fun = Recorded(lambda x: np.nan if x[3] > 2 else bowl(x))
    result = zo.minimize(fun, START, optimizer=SGD, max_evals=2100)
    assert (result.stop_reason, result.num_nonfinite) == ("max_evals", np.isnan(fun.values).sum())
    assert 0 < result.num_nonfinite < 1500


def test_a_diverging_optimizer_stops_before_it_queries_nan():
    fun = Recorded(lambda x: 1e20 * bowl(x))
    result = zo.minimize(fun, START, optimizer=zo.zo_sgd(1e30))
    assert result.stop_reason == "diverged"
    assert np.isfinite(fun.points).all()
