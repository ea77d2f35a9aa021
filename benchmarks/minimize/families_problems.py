"""Four families of problems that are no test functions, each split three ways."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.tasks.binary import Examples, generate_examples, squared_error

_NUM_TRAINING, _NUM_VALIDATION = 96, 16
# The position, the height and the tilt, then their rates.
_DRONE_STARTS = ((1, 1, 0, 0, 0, 0), (-0.5, 0.5, 0.3, 0, -1, 0), (0, -1, -0.2, 1, 0, 1))


class Family(NamedTuple):
    """`members` is a list for a NumPy loss, and a stack for a JAX one."""

    loss: Callable[[Any, Any], Any]
    x0: np.ndarray
    members: Any
    max_evals: int
    max_train_evals: int
    num_test: int

    def split(self, name: str) -> Any:
        ends = np.cumsum([0, _NUM_TRAINING, _NUM_VALIDATION, self.num_test])
        index = ("training", "validation", "test").index(name)
        rows = slice(*ends[index : index + 2])
        if isinstance(self.members, list):
            return self.members[rows]
        return jax.tree.map(lambda leaf: leaf[rows], self.members)

    def objectives(self, name: str) -> list[Callable[[np.ndarray], float]]:
        members, loss = self.split(name), self.loss
        if not isinstance(members, list):
            rows = range(len(jax.tree.leaves(members)[0]))
            members = [jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i]), members) for i in rows]

        def objective(member: Any) -> Callable[[np.ndarray], float]:
            return lambda x: float(loss(x, member))

        return list(map(objective, members))


def fertility() -> Family:
    """A curve with 6 unknowns, fitted to each country's births per woman from 1960 to 2011.

    The data is the World Bank's, and comes with statsmodels.
    """
    from statsmodels.datasets import fertility as source

    years = np.arange(1960, 2012)
    table = source.load_pandas().data[list(map(str, years))].dropna().to_numpy()
    decades = (years - 1985) / 10

    def error(x: np.ndarray, series: np.ndarray) -> float:
        before, after, middle, log_duration, early_drift, late_drift = x
        share = (1 + np.tanh((decades - middle) * np.exp(-np.clip(log_duration, -9, 9)))) / 2
        early, late = before + early_drift * decades, after + late_drift * decades
        return float(np.sqrt(np.mean((early + share * (late - early) - series) ** 2)))

    members = list(np.random.default_rng(0).permutation(table))
    return Family(error, np.array([6.0, 2, 0, 0, 0, 0]), members, 100, 80_000, 60)


def drone() -> Family:
    """The 12 gains and the hovering thrust of planar drones of many masses, shapes and motors."""

    @jax.jit
    def cost(x: jax.Array, plant: jax.Array) -> jax.Array:
        (mass, inertia, lag), gains, step = plant, x[1:].reshape(2, 6), 0.04

        def fly(carry: Any, _: None) -> tuple[Any, jax.Array]:
            state, thrusts = carry
            lift, turn = -gains @ state
            wanted = jnp.clip(x[0] + jnp.stack([lift + turn, lift - turn]), 0, 12)
            thrusts += step / lag * (wanted - thrusts)
            force, tilt = thrusts.sum() / mass, state[2]
            torque = 0.2 * (thrusts[0] - thrusts[1]) / inertia
            pulls = jnp.stack([-force * jnp.sin(tilt), force * jnp.cos(tilt) - 9.81, torque])
            speeds = state[3:] + step * pulls
            state = jnp.concatenate([state[:3] + step * speeds, speeds])
            effort = 0.01 * jnp.sum((wanted - 9.81 * mass / 2) ** 2)
            return (state, thrusts), jnp.sum(state[:3] ** 2 + 0.1 * speeds**2) + effort

        def flight(start: jax.Array) -> jax.Array:
            return jax.lax.scan(fly, (start, jnp.full(2, 9.81 * mass / 2)), length=75)[1].mean()

        return jax.vmap(flight)(jnp.array(_DRONE_STARTS)).mean()

    plants = np.random.default_rng(0).uniform([0.7, 0.03, 0.05], [1.4, 0.09, 0.15], (142, 3))
    return Family(cost, np.append(5.0, np.zeros(12)), plants.astype(np.float32), 300, 100_000, 30)


def binary() -> Family:
    """The paper's binary classification with 50 features, by its loss on all 2,000 examples."""

    @jax.jit
    def error(x: jax.Array, examples: Examples) -> jax.Array:
        return squared_error(x[None], examples)[0]

    sets = [generate_examples((3, index), 50, 2000) for index in range(128)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    return Family(error, np.zeros(50), stack, 1000, 4_000_000, 16)


def sources() -> Family:
    """A profile of 60 cells, from the readings of a sensor that blurs and saturates.

    Each profile is a mix of the same 8 shapes, and the blur hides most other directions.
    """
    rng, cells = np.random.default_rng(0), np.arange(60)

    def gaussian(width: float) -> np.ndarray:
        weights = np.exp(-0.5 * ((cells[:, None] - cells) / width) ** 2)
        return weights / weights.sum(axis=1, keepdims=True)

    def error(x: np.ndarray, readings: np.ndarray) -> float:
        return float(np.mean((np.arcsinh(blur @ x) - readings) ** 2))

    blur, shapes = gaussian(1.5), rng.normal(size=(8, 60)) @ gaussian(2).T
    profiles = 1 + rng.normal(size=(124, 8)) @ (shapes / shapes.std(axis=1, keepdims=True)) / 8**0.5
    members = [np.arcsinh(blur @ x) + 0.003 * rng.normal(size=60) for x in profiles]
    return Family(error, np.zeros(60), members, 600, 30_000, 12)


FAMILIES = {"fertility": fertility, "drone": drone, "binary": binary, "sources": sources}
