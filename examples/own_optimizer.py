"""Meta-trains an optimizer of your own design: `python -m examples.own_optimizer`."""

import jax
import jax.numpy as jnp
import optax

import zo_l2l_jax as zo

CURVATURES = jnp.logspace(-2, 0, 6)


def design(weights: dict[str, jax.Array]) -> zo.Optimizer:
    """ZO-SGD with momentum, and a scale for each variable. Logarithms keep the weights small."""
    rule = optax.sgd(0.1, momentum=jax.nn.sigmoid(weights["momentum"]))
    return zo.zeroth_order(rule, step_size=jnp.exp(weights["log_scales"]), mu=1e-3)


def loss(x: jax.Array, target: jax.Array, key: jax.Array | None = None) -> jax.Array:
    return jnp.sum(CURVATURES * (x - target) ** 2)


def main() -> tuple[float, float]:
    x0, first = jnp.zeros(6), {"momentum": jnp.array(0.0), "log_scales": jnp.zeros(6)}
    training, validation, test = jax.random.normal(jax.random.key(0), (3, 16, 6))
    trained = zo.meta_train(
        loss,
        x0,
        training,
        validation,
        design=design,
        weights=first,
        num_episodes=100,
        num_steps=20,
        learning_rate=0.1,
    )

    before, after = (
        zo.minimize(lambda x: loss(x, test[0]), x0, optimizer=optimizer, max_evals=20 * 21).fun
        for optimizer in (design(first), trained.optimizer)
    )
    print(f"A new problem ends at {before:.2g} with the first weights, and {after:.2g} trained.")
    return float(before), float(after)


if __name__ == "__main__":
    main()
