"""Learns an optimizer for your own problems: `python -m examples.meta_train`."""

import jax
import jax.numpy as jnp

import zo_l2l_jax as zo


def loss(x: jax.Array, target: jax.Array, key: jax.Array) -> jax.Array:
    """One problem of the family. A stochastic loss would draw its minibatch from `key`."""
    return jnp.abs(x - target).mean()


def main() -> tuple[float, float]:
    x0 = jnp.zeros(30)
    training, validation, test = jax.random.normal(jax.random.key(0), (3, 16, 30))
    trained = zo.meta_train(
        loss,
        x0,
        training,
        validation,
        num_episodes=(60, 20),
        num_steps=40,
        mu=1e-3,
        input_scale=10.0,
    )

    def objective(x: jax.Array) -> jax.Array:
        return loss(x, test[0], jax.random.key(0))

    result = zo.minimize(objective, x0, optimizer=trained.optimizer, max_evals=40 * 21)
    print(f"On a new problem the loss falls from {objective(x0):.3f} to {result.fun:.3f}.")
    return float(objective(x0)), float(result.fun)


if __name__ == "__main__":
    main()
