"""Fits a thousand small models at once, by running one search for each under `jax.vmap`.

python examples/many_fits.py

Each series is a simulated decay towards a level, with noise. Its three unknowns are fitted by a
loss that is robust to outliers. The loss could be any JAX function: no gradient is taken.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo

TIMES = np.linspace(0, 4, 30, dtype=np.float32)
START = np.ones(3, np.float32)
NUM_STEPS = 60
# One minimum is enough here, so no step is spent on restarts.
OPTIMIZER = zo.pretrained("quadratic", step_size=0.5, restarts=False)


def curve(unknowns: Any, xp: Any = jnp) -> Any:
    height, rate, level = unknowns
    return height * xp.exp(-rate * TIMES) + level


def loss(unknowns: Any, series: Any, xp: Any = jnp) -> Any:
    return xp.mean(xp.sqrt(0.01 + (curve(unknowns, xp) - series) ** 2))


def fit(key: jax.Array, series: jax.Array) -> jax.Array:
    def step(state: Any, _: None) -> tuple[Any, None]:
        points, state = OPTIMIZER.ask(state)
        return OPTIMIZER.tell(state, jax.vmap(loss, (0, None))(points, series)), None

    return jax.lax.scan(step, OPTIMIZER.init(key, START), length=NUM_STEPS)[0].x


fit_all = jax.jit(jax.vmap(fit))


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The true unknowns, and the series."""
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.5, 0], [3, 2, 1], (count, 3))
    series = np.array([curve(truth, np) for truth in truths])
    return truths, (series + 0.02 * rng.normal(size=series.shape)).astype(np.float32)


def main(count: int = 1000) -> np.ndarray:
    truths, series = simulate(count)
    errors = np.abs(fit_all(jax.random.split(jax.random.key(0), count), series) - truths)
    print(
        f"Median errors of height, rate and level in {count} fits:", np.median(errors, 0).round(3)
    )
    return np.asarray(errors)


if __name__ == "__main__":
    main()
