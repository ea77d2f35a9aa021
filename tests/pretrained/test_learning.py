"""Each shipped optimizer does something that it cannot do with untrained weights."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data

import zo_l2l_jax as zo
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.meta.attack.boundary_walk import boundary_normals, probe_loss
from zo_l2l_jax.meta.evolution import score_run
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.optimizers.attack.min_distortion import search
from zo_l2l_jax.optimizers.attack.min_distortion.optimizer import min_distortion_attacker
from zo_l2l_jax.optimizers.minimize.general import network
from zo_l2l_jax.optimizers.minimize.general.optimizer import general_optimizer
from zo_l2l_jax.optimizers.paper.lstm import init_lstm
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.tasks.base import FunctionTask
from zo_l2l_jax.tasks.trajectory import Recipe, rollouts
from zo_l2l_jax.victims import load_victim

KEY = jax.random.key(0)
KINDS = {
    path.stem: optimizer_weights(path).kind for path in catalog.OPTIMIZERS.glob("*.safetensors")
}


def test_no_kind_of_weights_is_left_out():
    """Those of the fixed-radius attacker and the quadratic one are tested beside their parts."""
    others = sorted(name for name, kind in KINDS.items() if kind != "zo_lstm")
    assert others == ["attack", "general", "painter", "quadratic", "walker"]


def attack_loss(x, slopes, key):
    """The paper's, against a linear model."""
    return jnp.maximum(5 - x @ slopes, 0) + 0.03 * jnp.abs(x).sum()


@pytest.mark.parametrize("name", sorted(name for name, kind in KINDS.items() if kind == "zo_lstm"))
def test_a_zo_lstm_solves_an_attack_that_an_untrained_one_does_not(name):
    _, shipped, settings = optimizer_weights(name)
    task, slopes = FunctionTask(attack_loss, jnp.zeros(40)), jax.random.normal(KEY, (1, 40)) ** 3

    def share_left(params):
        recipe = Recipe.of(zo.zo_lstm, params=params, **{**settings, "mu": 1e-3})
        losses = rollouts(recipe, task, slopes, 0, np.zeros((1, 2), int), num_steps=100)["loss"]
        return losses.min() / losses[0, 0]

    untrained = {"update": init_lstm(KEY, 1), "query": init_lstm(KEY, 2)}
    assert share_left(shipped) < 0.15 < share_left(untrained)


def test_the_general_optimizer_ends_lower_than_its_hand_set_rules():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]

    def values(points, step=None):
        return jnp.sum(((points - 1) @ (rotation * np.logspace(0, 1, 40))) ** 2, axis=-1)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def ends(params, key):
        job = Minimization(
            general_optimizer(params), Options(2000, step_size=1.0), key, jnp.zeros(40)
        )
        return score_run(job, values, values).last

    keys, untrained = jax.random.split(KEY, 5), network.init_params(KEY)
    shipped = optimizer_weights("general").params
    assert np.median(ends(shipped, keys)) < 0.5 * np.median(ends(untrained, keys))


def test_the_attacker_gets_nearer_than_its_hand_set_rules_in_a_few_steps():
    """The margin is linear, with a smooth gradient as a classifier of pictures has."""
    random = np.random.default_rng(0)
    slopes = np.float32(np.kron(random.normal(size=(6, 6, 3)) ** 3, np.ones((4, 4, 1))))
    slopes, clean = slopes / np.linalg.norm(slopes), np.full(slopes.shape, 0.5, np.float32)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def least(params, key):
        attacker = min_distortion_attacker(params, norm="l2")

        def step(state, _):
            points, state = attacker.ask(state)
            changes = (points - clean[None]).reshape(len(points), -1)
            margins = 0.3 + changes @ slopes.ravel()
            sizes = jnp.where(margins < 0, jnp.linalg.norm(changes, axis=1), jnp.inf)
            return attacker.tell(state, margins), sizes.min()

        return jax.lax.scan(step, attacker.init(key, clean), length=12)[1].min()

    shipped, keys = optimizer_weights("attack").params, jax.random.split(KEY, 5)
    untrained = search.init_params(KEY, len(shipped["move"]["second"]))
    assert least(shipped, keys).mean() < 0.97 * least(untrained, keys).mean()


def test_the_boundary_walk_gets_nearer_than_its_hand_set_probes():
    """The boundary is linear in fine detail near the middle, as that of a small CNN mostly is."""
    random = np.random.default_rng(0)
    grain = random.normal(size=(17, 17))
    normal = np.pad(np.diff(np.diff(grain, axis=0), axis=1), 8)[..., None].repeat(3, axis=2)
    normal = np.float32(normal / np.linalg.norm(normal)).ravel()
    images = np.float32(random.uniform(0.4, 0.6, (1, 32, 32, 3))).repeat(4, axis=0)

    def predict(batch):
        return ((batch - images[:1]).reshape(len(batch), -1) @ normal > 0.1).astype(int)

    def least(optimizer):
        return zo.attack(predict, images, [0] * 4, max_queries=300, optimizer=optimizer).distortion

    assert least(None).mean() < 0.7 * least(zo.pretrained("walker", learned=False)).mean()


def test_the_gradient_prior_suits_a_classifier_that_it_was_not_trained_on():
    crops = [photo[:256:8, :256:8] for photo in (skimage.data.chelsea(), skimage.data.coffee())]
    pictures = np.stack(crops) / np.float32(255)
    normals = boundary_normals(load_victim("cifar10"), pictures)

    def loss(**changes):
        params = optimizer_weights("walker").params | changes
        return jax.jit(probe_loss)(params, pictures, normals, KEY, 250)

    assert loss() < loss(sketch=None) - 0.03
