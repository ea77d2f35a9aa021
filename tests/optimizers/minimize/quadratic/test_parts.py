import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zo_l2l_jax.optimizers.minimize.quadratic import model, network, state, subproblem

optimize = pytest.importorskip("scipy.optimize")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def test_the_model_recovers_a_quadratic():
    rng = np.random.default_rng(0)
    gradient, root = rng.normal(size=3), rng.normal(size=(3, 3))
    hessian, search = root + root.T, state.start(3, 1, np.float64)
    points = rng.normal(size=search.memory.points.shape)
    values = 7 + points @ gradient + np.sum(points @ hessian * points, axis=1) / 2
    search = search._replace(
        memory=state.Memory(points, values, np.zeros(len(points))),
        region=search.region._replace(value=np.float64(7)),
        record=search.record._replace(spent=np.float64(len(points))),
    )
    fit = jax.jit(lambda s: model.fit(s, jnp.eye(3), network.controls(None, jnp.zeros(1))))
    for _ in range(12):  # The variances of all that is not quadratic fade.
        fitted = fit(search)
        search = search._replace(log_variances=fitted.log_variances)
    np.testing.assert_allclose(fitted.unit * fitted.slopes[:, 0], gradient, atol=1e-6)
    np.testing.assert_allclose(fitted.unit * model.hessian(fitted, np.ones(1)), hessian, atol=1e-6)


def test_a_step_in_the_ball_is_as_good_as_slsqps():
    rng, solve = np.random.default_rng(0), jax.jit(subproblem.in_ball)
    ball = {"type": "ineq", "fun": lambda s: 1 - s @ s}
    for _ in range(20):
        gradient, curvatures = rng.normal(size=4), np.sort(3 * rng.normal(size=4) + 2)

        def value(s, gradient=gradient, curvatures=curvatures):
            return gradient @ s + curvatures @ s**2 / 2

        step = np.asarray(solve(gradient, curvatures, 1.0))
        assert step @ step < 1 + 1e-6
        assert value(step) < optimize.minimize(value, np.zeros(4), constraints=ball).fun + 1e-5


def test_a_bounded_step_is_feasible_and_descends():
    rng, solve = np.random.default_rng(0), jax.jit(subproblem.in_ball_and_box)
    for _ in range(50):
        gradient, (root, rows) = rng.normal(size=4), rng.normal(size=(2, 4, 4))
        lower, upper = -rng.choice([0, 0.2, np.inf], 4), rng.choice([0.1, np.inf], 4)
        slopes, hessian = np.linalg.solve(rows.T, gradient), root + root.T
        step = np.asarray(solve(gradient, hessian, rows, slopes, lower, upper))
        assert step @ step < 1 + 1e-4
        assert np.all((lower - 1e-8 <= rows @ step) & (rows @ step <= upper + 1e-8))
        assert gradient @ step + step @ hessian @ step / 2 < 0
