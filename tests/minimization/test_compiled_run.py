import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import OPTIMUM, START, bowl

# It compiles much faster than the default optimizer.
SGD = zo.zeroth_order(optax.sgd(0.2), num_queries=9, mu=1e-2)


def test_every_query_is_counted_and_inside_the_bounds():
    batches, traces = [], []

    def fun(points):
        traces.append(jax.config.jax_default_matmul_precision)
        jax.debug.callback(lambda batch: batches.append(np.array(batch)), points)
        return jnp.where(points[:, 0] > 1.2, jnp.nan, bowl(points))

    result = zo.minimize(
        fun,
        jnp.full(5, -1.0),
        max_evals=1205,
        bounds=(-1, 2.1),
        batched=True,
        optimizer=zo.pretrained("general"),
    )
    jax.effects_barrier()
    points = np.concatenate(batches).astype(np.float64)
    assert traces == ["highest"] * 2  # The loop, and the last five points.
    assert result.nfev == len(points) == 1205
    assert result.num_nonfinite == np.sum(points[:, 0] > 1.2) > 0
    values = np.where(points[:, 0] > 1.2, np.inf, bowl(points))
    np.testing.assert_allclose(result.history, np.minimum.accumulate(values), rtol=1e-5)
    assert -1 <= points.min() <= points.max() <= 2.1
    assert isinstance(result.x, jax.Array)
    np.testing.assert_allclose(result.x, np.clip(OPTIMUM, -1, 2.1), atol=1e-2)


def test_agrees_with_the_host_loop_and_stops_at_the_target():
    options = {"optimizer": SGD, "target": 0.01, "batched": True}
    compiled, host = (zo.minimize(bowl, START, compiled=c, **options) for c in (True, False))
    assert (compiled.stop_reason, compiled.nfev) == ("target", host.nfev)
    np.testing.assert_allclose(compiled.x, host.x, atol=1e-3)


def test_ctrl_c_returns_the_best_point():
    def callback(result):
        if result.nit == 4:
            raise KeyboardInterrupt

    result = zo.minimize(bowl, jnp.zeros(5), optimizer=SGD, callback=callback)
    assert (result.stop_reason, result.nfev) == ("interrupted", 40)
    assert result.fun == pytest.approx(bowl(np.asarray(result.x)), rel=1e-5)


def test_each_evaluation_gets_its_own_key_in_both_kinds_of_run():
    draws = []

    def noise(x, key):
        value = jax.random.uniform(key)
        jax.debug.callback(lambda value: draws.append(float(value)), value)
        return value

    for compiled in (True, False):
        zo.minimize(noise, START, max_evals=30, optimizer=SGD, pass_key=True, compiled=compiled)
        jax.effects_barrier()
    assert len(set(draws[:30])) == 30
    assert set(draws[:30]) == set(draws[30:])


def test_a_budget_below_one_batch():
    result = zo.minimize(bowl, jnp.zeros(5, int), max_evals=5)
    assert result.nfev == 5
    assert result.fun <= bowl(START)


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: float(x[0]), "compiled=False"),
        (lambda x: np.asarray(x).sum(), "compiled=False"),
        (lambda x: x, "one real number"),
        (lambda x: None, "one real number"),
        (lambda x: jnp.nan * x[0], "NaN or infinity at all"),
    ],
)
def test_an_unusable_function_is_explained(fun, message):
    with pytest.raises(zo.InputError, match=message):
        zo.minimize(fun, jnp.zeros(5), max_evals=5)
