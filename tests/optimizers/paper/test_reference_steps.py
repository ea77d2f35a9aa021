"""Six steps of the authors' code, in float64, on one image."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.meta.objective import Oracle, meta_loss
from zo_l2l_jax.optimizers.paper import zeroth_order as composition
from zo_l2l_jax.tasks.attack import ImageAttack, LabelledImage
from zo_l2l_jax.victims import load_victim

SETTINGS = {"num_queries": 20, "mu": 1e-6}
KEY_SEED = 0


@pytest.fixture
def steps(shared, monkeypatch):
    """The recorded steps, with the optimizers' noise replaced by the recorded draws."""
    steps = dict(np.load(shared / "reference/mnist_steps.npz"))
    key, noise_keys = jax.random.key(KEY_SEED), []
    for _ in steps["z"]:
        key, noise_key, _ = jax.random.split(key, 3)
        noise_keys.append(noise_key)

    def recorded_noise(key, shape, dtype):
        return jnp.asarray(steps["z"], dtype)[jnp.argmax(jnp.stack(noise_keys) == key)]

    monkeypatch.setattr(composition, "standard_normal", recorded_noise)
    with jax.enable_x64():
        yield steps


@pytest.fixture
def attack(shared, steps):
    victim = load_victim(shared / "reference/mnist_victim.safetensors", dtype=np.float64)
    digits = load_dataset("mnist", "test", folder=shared / "data/mnist")
    image = digits.images[1932] / 255
    return ImageAttack(victim), LabelledImage(jnp.asarray(image), digits.labels[1932])


def weights(steps, network):
    return {name: steps[f"{network}_{name}"] for name in ("w_ih", "w_hh", "w_out")}


OPTIMIZERS = {
    "zo_sgd": lambda steps: zo.zo_sgd(4 / 784, **SETTINGS),
    "zo_signsgd": lambda steps: zo.zo_signsgd(8 / 784, **SETTINGS),
    "zo_adam": lambda steps: zo.zo_adam(8 / 784, **SETTINGS),
    "zo_lstm_no_query": lambda steps: zo.zo_lstm({"update": weights(steps, "update")}, **SETTINGS),
    "zo_lstm": lambda steps: zo.zo_lstm(
        {name: weights(steps, name) for name in ("update", "query")},
        query_probability=1.0,
        **SETTINGS,
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_trajectory(name, steps, attack):
    task, problem = attack
    optimizer = OPTIMIZERS[name](steps)

    def step(state, _):
        points, state = optimizer.ask(state)
        values, _ = task.query(problem, points, state.key)
        state = optimizer.tell(state, values)
        return state, (values[0], state.x)

    start = optimizer.init(jax.random.key(KEY_SEED), steps["theta0"])
    _, (losses, thetas) = jax.lax.scan(step, start, length=6)
    np.testing.assert_allclose(losses, steps[f"{name}_loss"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(thetas, steps[f"{name}_theta"], rtol=0, atol=1e-6)


def test_meta_gradient(steps, attack):
    key = jax.random.key(KEY_SEED)
    oracle = Oracle(real_queries=True)

    def loss(params):
        optimizer = zo.zo_lstm({"update": params}, **SETTINGS)
        state = optimizer.init(key, steps["theta0"])
        return meta_loss(optimizer, *attack, state, key, jnp.arange(1, 7), oracle, 0.005)[0]

    value, gradients = jax.jit(jax.value_and_grad(loss))(weights(steps, "update"))
    np.testing.assert_allclose(value, steps["meta_loss"], rtol=0, atol=1e-6)
    for name, expected in weights(steps, "meta_grad").items():
        assert np.linalg.norm(gradients[name] - expected) < 1e-6 * np.linalg.norm(expected)
