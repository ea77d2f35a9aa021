import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import zo_l2l_jax as zo
from zo_l2l_jax.optimizers.attack.min_distortion import estimator
from zo_l2l_jax.optimizers.attack.min_distortion.random_words import random_words


def test_the_unrolled_generator_draws_jaxs_bits():
    key = jax.random.key(7)
    np.testing.assert_array_equal(random_words(key, 99), jax.random.bits(key, (99,), jnp.uint32))


def test_filter_recovers_each_gradient_from_fewer_probes_a_step_than_values():
    random = np.random.default_rng(0)
    truth = random.standard_normal((3, 1, 6, 10), np.float32)
    belief = estimator.Belief(np.zeros_like(truth), jnp.ones((1, 6, 10)), jnp.float32(1))
    observe = jax.jit(estimator.observe)
    for _ in range(40):
        moves = random.standard_normal((20, 1, 6, 10), np.float32)
        differences = np.einsum("qchw,rchw->qr", moves, truth)
        belief = observe(belief, moves, differences, prior=jnp.ones((1, 6, 10)), noise=0.05)
    np.testing.assert_allclose(belief.gradients, truth, atol=0.02)
    assert belief.surprise < 1e-3


def _runner(attacker, num_steps):
    """Compiles an attack on the margins `offsets + weights . change`."""

    @jax.jit
    def run(clean, weights, offsets):
        def step(state, _):
            points, state = attacker.ask(state)
            margins = offsets[None] + jnp.tensordot(points - clean[None], weights, 3)
            return attacker.tell(state, margins), (points, margins.min(axis=1) < 0)

        return jax.lax.scan(step, attacker.init(jax.random.key(0), clean), length=num_steps)

    return run


def _least(points, fooled, clean, order):
    changes = np.asarray(points - clean[None, None])[np.asarray(fooled)]
    return np.linalg.norm(changes.reshape(len(changes), -1), order, axis=1).min()


@pytest.fixture(scope="module")
def linear_model():
    """Twelve rivals; the runner-up's boundary is three times as far as that of the fifth."""
    weights = np.random.default_rng(0).standard_normal((6, 7, 2, 12), np.float32)
    weights[..., 4] *= 5
    return np.full((6, 7, 2), 128 / 255, np.float32), weights, np.linspace(6, 17, 12, dtype="f")


@pytest.mark.parametrize("learned", [False, True])
def test_l2_attack_finds_the_nearest_boundary_rather_than_the_runner_up(linear_model, learned):
    clean, weights, offsets = linear_model
    distances = offsets / np.linalg.norm(weights.reshape(-1, 12), axis=0)
    assert distances.argmin() == 4
    attacker = zo.pretrained("min_distortion", norm="l2", learned=learned)
    _, (points, fooled) = _runner(attacker, 150)(*linear_model)
    assert _least(points, fooled, clean, 2) < 1.025 * distances.min()


@pytest.fixture(scope="module")
def eight_bit_attack():
    return _runner(zo.pretrained("attack", norm="l1", levels=256), 150)


def test_l1_attack_nears_the_linear_program_on_the_grid(linear_model, eight_bit_attack):
    clean, weights, offsets = linear_model
    gains = np.abs(weights[..., 4]).reshape(1, -1)
    optimum = scipy.optimize.linprog(np.ones(84), -gains, -offsets[4:5], bounds=(0, 0.5)).fun
    _, (points, fooled) = eight_bit_attack(*linear_model)
    assert _least(points, fooled, clean, 1) < 1.1 * optimum
    np.testing.assert_allclose(255 * points, np.rint(255 * points), atol=1e-4)
    np.testing.assert_allclose(points[0, 0], clean, atol=1e-6)


@pytest.mark.parametrize("slope, offset", [(0, 1), (0, 0), (1, -1), (1e-6, 1e-6), (1e6, 1e6)])
@pytest.mark.parametrize("grey", [0.0, 1.0])
def test_degenerate_scores_keep_the_state_finite_and_the_queries_in_the_box(
    linear_model, eight_bit_attack, slope, offset, grey
):
    clean, weights, offsets = linear_model
    state, (points, _) = eight_bit_attack(
        np.full_like(clean, grey), slope * weights, offset * offsets
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state._replace(key=None)))
    assert 0 <= points.min() <= points.max() <= 1


def test_probes_widen_on_a_plateau(linear_model, eight_bit_attack):
    clean, weights, offsets = linear_model
    _, (points, _) = eight_bit_attack(clean, 0 * weights, offsets)
    spread = np.std(points, axis=1).mean(axis=(1, 2, 3))
    assert spread[20] > 5 * spread[0]


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 1), (9, 4, 4), (171, 230, 3)])
@pytest.mark.parametrize("columns", [(), (1000,)])
def test_any_image_shape_and_number_of_rivals_keeps_the_state_alike(shape, columns):
    attacker = zo.pretrained("attack")
    state = jax.eval_shape(attacker.init, jax.random.key(0), np.zeros(shape))
    points, asked = jax.eval_shape(attacker.ask, state)
    assert points.shape == (attacker.num_points, *shape)
    assert jax.eval_shape(attacker.tell, asked, np.ones((attacker.num_points, *columns))) == state


def test_margins_that_are_no_numbers_do_not_end_the_search(linear_model, eight_bit_attack):
    clean, weights, offsets = linear_model
    masked = np.where(np.arange(12) < 6, offsets, np.float32([np.inf, np.nan] * 6))
    state, (points, _) = eight_bit_attack(clean, weights, masked)
    assert np.isfinite(points).all()
    assert abs(offsets[4] + np.sum((state.x - clean) * weights[..., 4])) < 0.1 * offsets[4]
