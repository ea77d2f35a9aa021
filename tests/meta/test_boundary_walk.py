import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.meta.attack.boundary_walk import alignment, boundary_normals
from zo_l2l_jax.optimizers.attack.boundary_walk import gradient_prior
from zo_l2l_jax.optimizers.attack.boundary_walk.network import (
    ProbeDistribution,
    init_network,
    probe_distribution,
    with_gradient_prior,
)
from zo_l2l_jax.optimizers.attack.boundary_walk.probes import broadened, draw

KEY = jax.random.key(0)
SHAPE = (8, 8, 3)


@pytest.mark.parametrize(("num_probes", "has_prior"), [(50, False), (2000, False), (200, True)])
def test_the_alignment_is_that_of_simulated_answers(num_probes, has_prior):
    random = np.random.default_rng(0)
    normal = np.float32(random.normal(size=SHAPE))
    normal /= np.linalg.norm(normal)
    distribution = ProbeDistribution(
        *(np.float32(random.uniform(0.2, 1, s)) for s in ((8, 8, 1), (2, 8, 8)))
    )
    if has_prior:
        picture, params = (
            np.float32(random.uniform(size=SHAPE)),
            {"sketch": gradient_prior.init_network(KEY)},
        )
        distribution = jax.jit(with_gradient_prior)(distribution, params, picture)

    def simulated(key):
        keys = jax.random.split(key, num_probes)
        probes = jax.vmap(draw, (0, None, None))(keys, distribution, jnp.ones(SHAPE))
        probes = probes.reshape(num_probes, -1)
        estimate = jnp.sign(probes @ normal.ravel()) @ probes
        return (estimate @ normal.ravel()) ** 2 / (estimate @ estimate)

    keys = jax.random.split(KEY, 40)
    predicted = jax.jit(jax.vmap(lambda key: alignment(distribution, normal, key, num_probes)))(
        keys
    )
    measured = jax.jit(jax.vmap(simulated))(keys)
    np.testing.assert_allclose(predicted.mean(), measured.mean(), rtol=0.1)


def test_a_normal_leaves_out_the_values_that_cannot_move():
    """Class 0 leads, so its lead falls when the first two values fall and the others rise."""
    picture = np.float32([0.0, 0.5, 0.5, 1.0]).reshape(1, 2, 2, 1)
    weights = np.float32([[5, 0], [3, 0], [0, 4], [0, 5]])
    normals = boundary_normals(lambda x: x.reshape(-1, 4) @ weights + np.float32([[9, 0]]), picture)
    np.testing.assert_allclose(normals.ravel(), [0, 0.6, -0.8, 0], atol=1e-6)


def test_training_starts_from_the_hand_set_distribution():
    picture = jax.random.uniform(KEY, SHAPE)
    untrained = jax.jit(probe_distribution)(init_network(KEY, 4), picture)
    for own, hand_set in zip(untrained, probe_distribution(None, picture), strict=True):
        np.testing.assert_allclose(own, hand_set, rtol=1e-5)


def test_probes_come_to_weigh_all_waves_alike():
    distribution = probe_distribution(None, jnp.zeros((32, 32, 3)))
    np.testing.assert_allclose(broadened(distribution, 0.0).waves, distribution.waves)
    assert distribution.waves.min() < 0.2
    np.testing.assert_allclose(broadened(distribution, 100.0).waves, 1, atol=0.02)


@pytest.mark.parametrize(
    ("shape", "has_prior"), [((17, 35, 3), True), ((17, 35, 1), False), ((17, 65, 3), False)]
)
def test_small_colour_pictures_of_any_shape_get_a_gradient_prior(shape, has_prior):
    def probe(picture):
        levels = gradient_prior.encode(gradient_prior.init_network(KEY), picture)
        assert bool(levels) == has_prior
        return draw(KEY, probe_distribution(None, picture)._replace(levels=levels), picture)

    assert jax.eval_shape(probe, jnp.ones(shape)).shape == shape


@pytest.mark.parametrize(("budget", "is_learned"), [(1000, True), (4200, False)])
def test_a_budget_of_many_answers_for_each_value_gets_the_hand_set_probes(budget, is_learned):
    def distribution(budget):
        walk = zo.pretrained("boundary_walk", max_queries=budget)
        return walk.init(KEY, jnp.zeros((28, 28, 1))).distribution

    assert bool((jax.jit(distribution)(budget).pixels != 1).any()) == is_learned
