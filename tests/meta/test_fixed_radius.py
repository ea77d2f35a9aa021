import jax
import numpy as np
import optax

from zo_l2l_jax.meta.attack.fixed_radius import texture_gradient
from zo_l2l_jax.optimizers.attack.fixed_radius.network import draw_textures, init_network


def test_two_textures_learn_the_two_changes_that_move_a_linear_feature_most():
    """A random margin weighs the one feature up or down, so the best pair is its two signs."""
    slope = np.random.default_rng(0).normal(size=(8, 8, 3)).astype(np.float32)
    picture, key = np.full((8, 8, 3), 0.5, np.float32), jax.random.key(0)

    def features(pictures):
        values = np.sum(pictures * slope, axis=(1, 2, 3))[:, None]
        return values, lambda gradient: gradient[..., None, None] * slope

    params, adam = init_network(key, num_textures=2, width=4), optax.adam(0.1)
    state, update = adam.init(params), jax.jit(adam.update)
    for _ in range(200):
        gradient, _ = texture_gradient(params, key, picture, 0.1, features)
        updates, state = update(
            {**jax.tree.map(np.zeros_like, params), "tiles": gradient["tiles"]}, state
        )
        params = optax.apply_updates(params, updates)

    textures = jax.jit(draw_textures)(params, jax.random.split(key)[0], picture)
    shares = np.sum(textures * slope, axis=(1, 2, 3)) / abs(slope).sum()
    np.testing.assert_allclose(np.sort(shares), [-1, 1], atol=0.1)
