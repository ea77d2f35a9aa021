"""The fixed-radius attacker's parts, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.fixed_radius import belief as beliefs
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball, draw_dither
from zo_l2l_jax.optimizers.attack.fixed_radius.network import init_network
from zo_l2l_jax.optimizers.attack.fixed_radius.textures import make_textures
from zo_l2l_jax.pretrained.loader import optimizer_weights


@pytest.mark.parametrize("spacing", [0, 1 / 255])
@pytest.mark.parametrize(("norm", "radius"), [("l1", 2.0), ("l2", 0.1), ("linf", 4.7 / 255)])
def test_a_query_is_allowed_and_spends_the_radius(norm, radius, spacing):
    rng = np.random.default_rng(0)
    clean = np.float32(rng.choice([0, 3, 90, 128, 254, 255], (9, 11, 3)) / 255)
    dither = draw_dither(jax.random.key(0), clean.shape)
    ball = Ball(Threat(NORMS[norm], spacing, radius), clean, np.ones_like(clean), dither)
    query = np.asarray(ball.query(ball.to_surface(np.float32(rng.normal(size=clean.shape)))))
    size = np.linalg.norm((query - clean).ravel(), {"l1": 1, "l2": 2, "linf": np.inf}[norm])
    assert (0.85 if norm == "linf" else 0.97) * radius < size <= radius * (1 + 1e-5)
    assert 0 <= query.min() <= query.max() <= 1
    assert (abs(255 * query - np.rint(255 * query)).max() < 1e-3) == bool(spacing)


def test_the_belief_is_the_exact_posterior_and_rates_moves_by_it():
    rng = np.random.default_rng(0)
    belief = beliefs.prior_belief((2, 3), jnp.array([[1.0, -0.4], [-0.4, 1.0]]), is_picture=True)
    prior = np.kron(belief.cells, belief.textures).astype(float)
    changes, rises = np.float32(rng.normal(size=(5, 6, 2))), np.float32(rng.normal(size=5))
    for change, rise in zip(changes, rises, strict=True):
        belief = jax.jit(beliefs.observe)(belief, change, rise)

    rows = changes.reshape(5, -1)
    gram = rows @ prior @ rows.T
    gain = prior @ rows.T @ np.linalg.inv(gram + 0.3 * np.diag(np.diag(gram)))
    mean, covariance = gain @ rises, prior - gain @ rows @ prior
    np.testing.assert_allclose(belief.mean.ravel(), mean, atol=1e-4)

    amounts, (removed, added) = rng.random((6, 2), np.float32), rng.random((2, 1, 6), np.float32)
    step = (np.outer(added, [0, 1]) - removed.T * amounts).ravel()
    scale = belief.surprise[0] / belief.surprise[1]
    deviation = np.sqrt(scale * step @ (covariance + 0.3 * prior) @ step)
    falls = np.maximum(-rng.normal(step @ mean, deviation, 400_000), 0)
    gains = jax.jit(beliefs.expected_improvement)(belief, amounts, beliefs.Moves(removed, added))
    assert gains[0, 1] == pytest.approx(falls.mean(), rel=0.02)


def test_the_shipped_network_has_learned_to_wash_out_edges():
    """Lowering a picture's contrast hurts any classifier. Gratings cannot know where it is."""
    blocks = np.random.default_rng(0).uniform(0.3, 0.7, (8, 8, 1))
    picture = np.float32(np.kron(blocks, np.ones((4, 4, 3))))
    neighbours = sum(np.roll(picture, shift, axis) for shift in (-1, 1) for axis in (0, 1)) / 4
    blurring = np.sign(np.round(neighbours - picture, 4))

    def agreement(params):
        textures = np.sign(jax.jit(make_textures)(params, jax.random.key(0), picture))
        return np.sum(textures * blurring, axis=(1, 2, 3)) / np.abs(blurring).sum()

    assert agreement(optimizer_weights("painter").params).max() > 0.25
    assert agreement(init_network(jax.random.key(0), 24, 32)).max() < 0.25
    assert agreement(None).max() < 0.15


def test_runs_by_ask_and_tell_and_survives_an_answer_that_is_no_number():
    optimizer = zo.pretrained("fixed_radius", norm="linf", epsilon=0.1)
    signs = np.float32([1, -1, -1, 1, -1, 1]).reshape(1, 6, 1)

    def step(state, index):
        points, state = optimizer.ask(state)
        margins = jnp.sum(points * signs, axis=(1, 2, 3))
        return optimizer.tell(state, jnp.where(index % 7 == 0, jnp.nan, margins)), None

    def run(key):
        return jax.lax.scan(step, optimizer.init(key, 0.5 + 0 * signs), jnp.arange(60))[0].x

    np.testing.assert_allclose(jax.jit(run)(jax.random.key(0)), 0.5 - 0.1 * signs, atol=1e-6)


def test_refuses_to_run_without_a_radius():
    with pytest.raises(zo.InputError, match="epsilon"):
        zo.pretrained("fixed_radius").init(jax.random.key(0), np.zeros((4, 4, 1)))
