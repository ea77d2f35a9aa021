"""One table of properties over all of the paper's optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.tasks.trajectory import rounds_of_steps

OPTIMIZERS = {
    "zo_sgd": lambda: zo.zo_sgd(0.05),
    "zo_signsgd": lambda: zo.zo_signsgd(0.02),
    "zo_adam": lambda: zo.zo_adam(0.05),
    "zo_szvr_g": lambda: zo.zo_szvr_g(0.05),
    "zo_lstm": lambda: zo.pretrained("mnist", mu=1e-3),
    "guided_es": lambda: zo.zeroth_order(optax.rmsprop(0.03), zo.guided_es()),
}
X0 = {"matrix": np.ones((2, 3), np.float32), "integer": 1}


@pytest.fixture(params=OPTIMIZERS)
def optimizer(request):
    with jax.numpy_rank_promotion("raise"):
        yield OPTIMIZERS[request.param]()


def bowl(x):
    return jnp.sum(x["matrix"] ** 2) + x["integer"] ** 2


def test_minimizes_a_pytree_under_jit_vmap_and_scan(optimizer):
    def step(state, _):
        points, state = optimizer.ask(state)
        assert points["matrix"].shape == (optimizer.num_points, 2, 3)
        return optimizer.tell(state, jax.vmap(bowl)(points)), bowl(state.x)

    def run(seed):
        state = optimizer.init(jax.random.key(seed), X0)
        return jax.lax.scan(step, state, length=200)[1]

    first, again, other = jax.jit(jax.vmap(run))(jnp.array([0, 0, 1]))
    assert jnp.array_equal(first, again)
    assert not jnp.array_equal(first, other)
    assert max(first[-1], other[-1]) < 0.05 * bowl(X0)


def test_recovers_from_values_that_are_not_finite(optimizer):
    def step(state, index):
        points, state = optimizer.ask(state)
        values = jax.vmap(bowl)(points)
        # A probe, then the centre, then a whole step.
        is_spoiled = (jnp.arange(21) == jnp.where(index == 3, 2, 0)) | (index == 5)
        bad = jnp.where(index == 4, jnp.inf, jnp.nan)
        spoiled = jnp.where(is_spoiled & (index >= 3) & (index <= 5), bad, values)
        return optimizer.tell(state, spoiled), None

    state, _ = jax.lax.scan(step, optimizer.init(jax.random.key(0), X0), jnp.arange(200))
    assert bowl(state.x) < 0.05 * bowl(X0)


def test_refuses_the_wrong_number_of_values(optimizer):
    state = jax.eval_shape(optimizer.init, jax.random.key(0), X0)
    with pytest.raises(zo.InputError, match="each of the 21 points"):
        optimizer.tell(state, np.zeros(20))


@pytest.mark.parametrize("settings", [{"num_queries": 0}, {"num_queries": 2.5}, {"mu": 0.0}])
def test_refuses_settings_that_define_no_estimate(settings):
    with pytest.raises(zo.InputError, match=next(iter(settings))):
        zo.zo_sgd(0.1, **settings)


def test_szvr_g_follows_its_snapshot_gradient_on_a_linear_function():
    """There the two estimates of a step cancel, so an epoch makes ten equal steps."""
    optimizer = zo.zo_szvr_g(0.1, mu=0.5)
    slope = jnp.array([1.0, -2.0, 3.0])

    def step(state, _):
        points, state = optimizer.ask(state)
        state = optimizer.tell(state, points @ slope)
        return state, (state.x, state.directions)

    start = optimizer.init(jax.random.key(0), jnp.zeros(3))
    _, (path, directions) = jax.lax.scan(step, start, length=25)
    snapshot_directions = np.reshape(directions[:5], (100, 3))
    gradient = snapshot_directions.T @ snapshot_directions @ slope / 100
    moving = rounds_of_steps(optimizer, 10)
    assert (moving[-1] + 1) * optimizer.num_points == 5 * 21 + 10 * 42
    np.testing.assert_allclose(path[moving], -0.1 * np.outer(range(1, 11), gradient), atol=1e-4)
