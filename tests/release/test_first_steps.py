"""Seeded steps equal those of release 0.1.0 to rounding, and its saved states lead on as then."""

import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.victims import load_victim

from . import scenarios

FILES = scenarios.RECORDED / "files"
with np.load(scenarios.RECORDED / "steps.npz") as _file:
    RELEASED = dict(_file)


def assert_as_released(value, key):
    np.testing.assert_allclose(np.float64(value), RELEASED[key], rtol=1e-3, atol=2e-4, err_msg=key)


@pytest.mark.parametrize("name", scenarios.OPTIMIZERS)
def test_ask_and_tell(name):
    points, _ = scenarios.take_steps(name, scenarios.first_state(name))
    assert_as_released(points, f"first/{name}")


@pytest.mark.parametrize("name", scenarios.OPTIMIZERS)
def test_a_saved_state_leads_to_the_same_points(name):
    state = zo.load_state(FILES / "states" / f"{name}.safetensors", scenarios.first_state(name))
    assert_as_released(scenarios.take_steps(name, state)[0], f"resumed/{name}")


@pytest.mark.parametrize(("name", "compiled"), scenarios.MINIMIZATIONS)
def test_minimize(name, compiled):
    for field, value in scenarios.minimize(name, compiled).items():
        assert_as_released(value, f"minimize/{name}/{compiled}/{field}")


@pytest.mark.parametrize(("name", "compiled"), scenarios.ATTACKS)
def test_attack(name, compiled):
    for field, value in scenarios.attack(name, compiled).items():
        assert_as_released(value, f"attack/{name}/{compiled}/{field}")


def test_a_saved_victim_gives_the_same_scores():
    digits = load_dataset("mnist", "test", source="embedded").images[:3] / np.float32(255)
    assert_as_released(load_victim(FILES / "train_victim" / "victim.safetensors")(digits), "victim")
