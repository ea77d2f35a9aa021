import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.optimizers.minimize.general import probes

SIZE = 5
GENERAL = zo.pretrained("general")  # Shares its compilations with the tests of minimize.
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def squares(x):
    return jnp.sum(((x - 1) @ ROTATION * jnp.logspace(0, 1, SIZE)[None]) ** 2, axis=1)


OBJECTIVES = {
    "bowl": squares,
    "bowl, times a power of two": lambda x: 2.0**-40 * squares(x),
    "constant": lambda x: jnp.full(len(x), 3.0),
    "plateau": lambda x: jnp.maximum(squares(x), 20),
    "offset": lambda x: squares(x) + 1e9,
    "huge": lambda x: 1e35 * squares(x),
    "unbounded": lambda x: -jnp.sum(x**2, axis=1),
    "undefined": lambda x: jnp.full(len(x), jnp.nan),
    "infinite on one side": lambda x: jnp.where(x[:, 0] > 0.5, jnp.inf, squares(x)),
}


@pytest.fixture(scope="module")
def long_runs():
    """Each objective's last state and path, after ten times the planned evaluations."""

    def run(index):
        def step(state, _):
            points, state = GENERAL.ask(state)
            state = GENERAL.tell(state, jax.lax.switch(index, list(OBJECTIVES.values()), points))
            return state, state.x

        return jax.lax.scan(step, GENERAL.init(jax.random.key(0), jnp.zeros(SIZE)), length=2000)

    state, path = jax.jit(jax.vmap(run))(np.arange(len(OBJECTIVES)))
    runs = jax.device_get((state._replace(key=None), path))
    return {name: jax.tree.map(lambda x, i=i: x[i], runs) for i, name in enumerate(OBJECTIVES)}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_state_stays_finite(long_runs, name):
    state, path = long_runs[name]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, path)))


def test_converges_and_stays_there(long_runs):
    state, path = long_runs["bowl"]
    np.testing.assert_allclose(path[200], 1, atol=0.05)
    np.testing.assert_allclose(state.x, 1, atol=1e-4)


def test_the_objectives_scale_does_not_change_the_path(long_runs):
    plain, scaled = long_runs["bowl"][1], long_runs["bowl, times a power of two"][1]
    np.testing.assert_allclose(plain[:10], scaled[:10], atol=1e-3)


def test_tell_takes_differences_of_float64_values_before_rounding():
    points, state = GENERAL.ask(GENERAL.init(jax.random.key(0), jnp.zeros(SIZE)))
    values = np.sum((np.asarray(points, np.float64) - 1) ** 2, axis=1)
    plain, offset = GENERAL.tell(state, values), GENERAL.tell(state, list(values + 1e9))
    np.testing.assert_allclose(plain.x, offset.x, atol=1e-5)
    assert np.abs(plain.x).max() > 0.01
    with pytest.raises(zo.InputError, match="each of the 20 points"):
        GENERAL.tell(state, values[:3])


def test_a_sweep_of_each_kind_of_probe_is_an_orthogonal_basis():
    x = jnp.zeros(16)
    sampler, rows = jax.jit(probes.init_sampler)(jax.random.key(0), x, jnp.zeros(3)), []
    for _ in range(4):
        rows.append(jax.jit(probes.probe_directions)(sampler, x, 1.0))
        sampler = probes.advance_cursors(sampler)
    axis, dense = np.array(rows)[:, :4].reshape(16, 16), np.array(rows)[:, 4:8].reshape(16, 16)
    np.testing.assert_array_equal(axis @ axis.T, np.eye(16))
    np.testing.assert_array_equal(dense @ dense.T, 16 * np.eye(16))


def test_parabolas_recover_a_quadratic():
    slope, curvature = np.arange(9.0) - 4, np.arange(9.0)
    values = 7 + np.concatenate([[0, 0], slope + curvature / 2, curvature / 2 - slope])
    fitted = jax.jit(probes.fit_parabolas)(values)
    np.testing.assert_array_equal([fitted.slope, fitted.curvature], [slope, curvature])
