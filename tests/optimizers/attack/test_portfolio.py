"""The default attacker within a radius: its estimate, its shares, and a defended victim."""

import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo
from zo_l2l_jax.data import embedded
from zo_l2l_jax.optimizers.attack.portfolio import estimate as estimates
from zo_l2l_jax.optimizers.attack.portfolio import mixture
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells, to_pixels
from zo_l2l_jax.tasks.attack import rival_margins
from zo_l2l_jax.victims import load_victim


def test_cells_are_the_means_of_blocks_of_any_picture():
    image = np.random.default_rng(0).random((65, 100, 3), np.float32)
    cells = to_cells(image)
    np.testing.assert_allclose(cells[:, 3, 5], image[6:8, 10:12].mean(axis=(0, 1)), rtol=1e-6)
    np.testing.assert_allclose(to_cells(to_pixels(cells, image.shape)), cells, rtol=1e-6)


def test_the_estimate_finds_the_gradient_of_every_rival():
    rng = np.random.default_rng(0)
    slopes, steps = np.float32(rng.normal(size=(9, 6))), np.float32(rng.normal(size=(200, 6)))
    first = estimates.start(np.full((1, 6, 1), 0.5, np.float32))._replace(columns=jnp.arange(9))

    def learn(estimate, step):
        reading = estimates.read(estimate, 0)._replace(deviation=jnp.ones((1, 1, 6)))
        return estimates.observe(estimate, reading, step[None, None], slopes @ step)

    last, _ = jax.lax.scan(learn, first, steps)
    np.testing.assert_allclose(last.gradients[1:].reshape(9, 6), slopes, atol=1e-3)


def test_the_kind_that_gains_gets_most_queries_and_none_gets_nothing():
    for kind in range(3):
        payoffs = np.float32([np.arange(3) == kind, [10] * 3]).T
        shares = mixture.shares(payoffs, 1)
        assert shares[kind] > 0.85
        assert shares.min() >= 0.02
        np.testing.assert_allclose(shares.sum(), 1, rtol=1e-6)
        np.testing.assert_allclose(mixture.shares(payoffs * [1e-4, 1], 1), shares, rtol=1e-4)


def test_lowers_a_defended_victims_margin_further_than_textures_alone(optimized):
    victim, pixels = load_victim("mnist_defended_validation"), embedded.read()[0][:8]

    def fall(name):
        attacker = zo.pretrained(name, norm="linf", epsilon=0.3)

        def attack(image):
            label = victim(image[None]).argmax()

            def step(state, _):
                points, state = attacker.ask(state)
                return attacker.tell(state, rival_margins(victim(points), label)), None

            state, _ = jax.lax.scan(step, attacker.init(jax.random.key(0), image), length=300)
            return rival_margins(victim(image[None]), label).min() - state.margin

        return jax.lax.map(attack, np.float32(pixels / 255)).mean()

    assert fall("portfolio") > 1.1 * fall("fixed_radius")


def test_spikes_reach_single_pixels_of_a_model_that_ignores_faint_changes(optimized):
    # One pixel in ten helps. The most that an L2 radius of 2 gains is 2, from four white ones.
    weights = np.where(np.random.default_rng(0).random((16, 16, 1)) < 0.1, 1.0, -1.0)
    attacker = zo.pretrained("portfolio", norm="l2", epsilon=2.0, learned=False)

    def step(state, _):
        points, state = attacker.ask(state)
        gain = jnp.sum(weights * jax.nn.relu(points[0] - 0.5))
        return attacker.tell(state, 3 - gain[None]), None

    def fall(key):
        return (
            3 - jax.lax.scan(step, attacker.init(key, jnp.zeros((16, 16, 1))), length=300)[0].margin
        )

    falls = jax.lax.map(fall, jax.random.split(jax.random.key(0), 8))
    assert falls.max() <= 2
    assert falls.mean() > 1.1  # The other kinds of moves gain about 0.6.
