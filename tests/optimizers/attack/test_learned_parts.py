"""Whole attacks, with each shipped network and without it.

The model is the shipped CIFAR-10 victim, which none of the networks was trained against. The
attacks that take hundreds of queries get its tangent plane at the picture, which is cheap.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from PIL import Image

import zo_l2l_jax as zo
from zo_l2l_jax.meta.attack.boundary_walk import boundary_normals
from zo_l2l_jax.pretrained.loader import build_optimizer, optimizer_weights
from zo_l2l_jax.victims import load_victim

PHOTOS = [skimage.data.chelsea(), skimage.data.coffee(), skimage.data.astronaut()]
PICTURES = np.stack([Image.fromarray(photo).resize((32, 32)) for photo in PHOTOS]) / np.float32(255)
KEYS = jax.random.split(jax.random.key(0), 2 * len(PICTURES))  # Two attacks on each.
MIDDLE = np.s_[:, 8:24, 8:24]
DISTANCE = 0.1  # From each picture to its plane.


def without(params, *path):
    """Zeros the output layer at `path`, which leaves the hand-set rule."""
    name, *rest = path
    return params | {name: without(params[name], *rest) if rest else 0 * params[name]}


@pytest.fixture(scope="module")
def normals():
    return boundary_normals(load_victim("cifar10"), PICTURES)


def distortion_by_weights(name, normals, norm, num_steps, part=MIDDLE):
    """A function from weights to the mean least distortion. All weights share its program."""

    @jax.jit
    def least(params, key, clean, normal):
        attacker = build_optimizer(optimizer_weights(name).kind, params, {"norm": f"l{norm}"})

        def step(state, _):
            points, state = attacker.ask(state)
            changes = (points - clean).reshape(len(points), -1)
            margins = DISTANCE + changes @ normal.ravel()
            told = margins < 0 if attacker.needs.feedback == "labels" else margins
            sizes = jnp.where(margins < 0, jnp.linalg.norm(changes, norm, axis=1), jnp.inf)
            return attacker.tell(state, told), sizes.min()

        return jax.lax.scan(step, attacker.init(key, clean), length=num_steps)[1].min()

    cases = list(zip(KEYS, [*PICTURES[part]] * 2, [*normals[part]] * 2, strict=True))
    return lambda params: np.mean([least(params, *case) for case in cases])


def test_each_network_of_the_minimum_distortion_attacker_brings_it_nearer(normals):
    least = distortion_by_weights("min_distortion", normals, 1, 15)
    params = optimizer_weights("min_distortion").params
    shipped = least(params)
    for network in ("query", "move"):
        hand_set = without(without(params, network, "maps"), network, "scalars")
        assert shipped < 0.98 * least(hand_set), network


def test_the_networks_for_pixels_and_waves_each_bring_the_walk_nearer(normals):
    least = distortion_by_weights("boundary_walk", normals, 2, 150, part=np.s_[:])
    params = optimizer_weights("boundary_walk").params | {"sketch": None}
    shipped = least(params)
    for network in ("pixel", "wave"):
        assert shipped < 0.9 * least(without(params, network, "output")), network


def test_the_gradient_prior_brings_the_walk_nearer(normals):
    least = distortion_by_weights("boundary_walk", normals, 2, 200)
    params = optimizer_weights("boundary_walk").params
    assert least(params) < 0.95 * least(without(params, "sketch", "0", "down"))


def test_the_fixed_radius_attackers_textures_lower_a_margin_further_than_gratings():
    victim = load_victim("cifar10")
    scores = jax.jit(lambda points: victim(points))

    def fall(attacker):
        init, ask, tell = map(jax.jit, (attacker.init, attacker.ask, attacker.tell))
        total = 0
        for key, clean in zip(KEYS, [*PICTURES] * 2, strict=True):
            state, logits = init(key, clean), np.asarray(scores(clean[None]))[0]
            rival, label = np.argsort(logits)[-2:]
            for _ in range(20):
                points, state = ask(state)
                answer = np.asarray(scores(points))
                state = tell(state, answer[:, label] - answer[:, rival])
            total += logits[label] - logits[rival] - state.margin
        return total

    options = {"norm": "linf", "epsilon": 8 / 255}
    gratings = zo.pretrained("fixed_radius", learned=False, **options)
    assert fall(zo.pretrained("fixed_radius", **options)) > 1.2 * fall(gratings)
