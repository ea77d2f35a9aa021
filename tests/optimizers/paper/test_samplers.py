import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import zo_l2l_jax as zo
from zo_l2l_jax.optimizers.paper.lstm import apply_lstm, init_lstm
from zo_l2l_jax.optimizers.paper.noise import standard_normal

KEY = jax.random.key(0)
HINTS = jnp.array([[3.0, 1, 0, 0, 2], [0, 1, 1, 0, -4]])


def test_noise_is_standard_normal_and_independent():
    noise = np.asarray(standard_normal(KEY, (21, 5001), jnp.float32))
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    for values in (noise, noise**2):
        np.testing.assert_allclose(np.corrcoef(values), np.eye(21), atol=0.06)


@pytest.mark.parametrize("hints", [HINTS, HINTS * 0, jnp.stack([HINTS[0], -0.1 * HINTS[0]])])
def test_guided_es_has_the_papers_covariance(hints):
    factor, _ = zo.guided_es(0.2).sample((), KEY, jnp.eye(5), hints)
    expected = 0.2 * np.eye(5) + 0.8 * np.linalg.pinv(hints, 1e-5) @ hints
    np.testing.assert_allclose(factor.T @ factor, expected * 5 / np.trace(expected), atol=1e-5)


def test_query_rnn_keeps_the_norm_and_mixes_at_its_probability():
    sampler = zo.query_rnn(init_lstm(KEY, 2), probability=0.25)
    state = sampler.init(HINTS[0])
    stds = jax.vmap(lambda key: sampler.sample(state, key, jnp.ones((1, 5)), HINTS)[0][0])(
        jax.random.split(KEY, 1000)
    )
    np.testing.assert_allclose(np.linalg.norm(stds, axis=1), 5**0.5, rtol=1e-5)
    assert np.mean((stds != 1).any(1)) == pytest.approx(0.25, abs=0.04)


def test_each_coordinate_runs_a_textbook_lstm():
    params = jax.device_get(init_lstm(KEY, 2))
    hidden, memory = np.random.default_rng(0).normal(size=(2, 10, 5)).astype(np.float32)
    _, output = apply_lstm(params, (hidden, memory), HINTS)
    i, f, g, o = np.split(params["w_ih"] @ HINTS + params["w_hh"] @ hidden, 4)
    sigmoid = stats.logistic.cdf
    expected = params["w_out"] @ (
        sigmoid(o) * np.tanh(sigmoid(f) * memory + sigmoid(i) * np.tanh(g))
    )
    np.testing.assert_allclose(output, expected[0], atol=1e-6)
