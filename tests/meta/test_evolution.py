import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.meta.evolution import evolution_gradient


def test_the_estimate_is_the_direction_in_which_a_linear_loss_rises():
    def loss(params, key):
        return 3 * params["a"] - 4 * params["b"]

    params = {"a": jnp.ones(()), "b": jnp.zeros(())}
    estimate, mean = evolution_gradient(loss, params, jax.random.key(0), sigma=1, num_pairs=2000)
    np.testing.assert_allclose([estimate["a"], estimate["b"], mean], [0.6, -0.8, 3], atol=0.05)
