"""Seeded steps equal those of each release to rounding, and its saved states lead on as then."""

import jax
import numpy as np
import pytest
import safetensors.numpy

import zo_l2l_jax as zo
from zo_l2l_jax.core.leaves import to_numpy
from zo_l2l_jax.core.packing import unpack
from zo_l2l_jax.victims import load_victim

from . import runs, scenarios
from .releases import FIRST, cases

SEARCHES = cases(lambda release: release.optimizers)
UNCHANGED = [case for case in SEARCHES if case[1] not in scenarios.CORRECTED]
CORRECTED = [case for case in SEARCHES if case[1] in scenarios.CORRECTED]


def assert_as_released(value, release, key):
    released = release.array(key)
    value = np.float64(value).reshape(released.shape)
    np.testing.assert_allclose(value, released, rtol=1e-3, atol=2e-4, err_msg=key)


def state_file(release, name):
    return release.files / "states" / f"{name}.safetensors"


def load(release, name):
    return zo.load_state(state_file(release, name), scenarios.first_state(name))


def resume(release, name):
    state = load(release, name)
    if release.saves_before_tell:
        return scenarios.tell(name, state, release.array(f"pending/{name}"))
    return state


@pytest.mark.parametrize(("release", "name"), UNCHANGED, ids=str)
def test_ask_and_tell(release, name):
    points, _ = scenarios.take_steps(name, scenarios.first_state(name))
    assert_as_released(points, release, f"first/{name}")


@pytest.mark.parametrize(("release", "name"), UNCHANGED, ids=str)
def test_a_saved_state_leads_to_the_same_points(release, name):
    if name in scenarios.CHAOTIC:
        points, _ = scenarios.take_steps(name, resume(release, name), scenarios.FEW_STEPS)
        assert_as_released(points, release, f"resumed_briefly/{name}")
        if not jax.__version__.startswith("0.10."):
            return
    points, _ = scenarios.take_steps(name, resume(release, name))
    assert_as_released(points, release, f"resumed/{name}")


@pytest.mark.parametrize(("release", "name"), CORRECTED, ids=str)
def test_a_corrected_search_starts_where_it_did(release, name):
    points, _ = scenarios.ask(name, scenarios.first_state(name))
    assert_as_released(points, release, f"start/{name}")


@pytest.mark.parametrize(("release", "name"), CORRECTED, ids=str)
def test_a_corrected_search_loads_every_saved_number(release, name):
    leaves = jax.tree.leaves(unpack(load(release, name)))
    loaded = np.concatenate([np.float64(to_numpy(leaf)).ravel() for leaf in leaves])
    for index, saved in safetensors.numpy.load_file(state_file(release, name)).items():
        assert np.all(np.isin(saved, loaded) | np.isnan(saved)), index


@pytest.mark.parametrize(("release", "name"), CORRECTED, ids=str)
def test_a_corrected_search_goes_on_to_the_minimum(release, name):
    state = resume(release, name)
    assert np.abs(np.asarray(state.x) - scenarios.MINIMUM).max() > 2e-4
    _, state = scenarios.take_steps(name, state, 150)
    np.testing.assert_allclose(state.x, scenarios.MINIMUM, atol=2e-5)


@pytest.mark.parametrize(("release", "case"), cases(lambda each: each.minimizations), ids=str)
def test_minimize(release, case):
    for field, value in scenarios.minimize(*case).items():
        assert_as_released(value, release, "minimize/{}/{}/{}".format(*case, field))


@pytest.mark.parametrize(("release", "case"), cases(lambda each: each.attacks), ids=str)
def test_attack(release, case):
    for field, value in scenarios.attack(*case).items():
        assert_as_released(value, release, "attack/{}/{}/{}".format(*case, field))


def test_a_saved_victim_gives_the_same_scores():
    victim = load_victim(FIRST.files / "train_victim" / "victim.safetensors")
    assert_as_released(victim(runs.first_digits()), FIRST, "victim")
