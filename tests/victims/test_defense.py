"""Adversarial training."""

import jax
import numpy as np
import optax

from zo_l2l_jax.victims import training
from zo_l2l_jax.victims.classifier import Classifier


def test_a_defended_step_has_the_worst_loss_within_the_radius_and_the_box():
    """A linear model of two classes is worst off in a corner, which is known in closed form."""
    model, key, radius = Classifier("", mean=0.0, std=1.0, num_classes=2), jax.random.key(0), 0.3
    pixels = np.random.default_rng(0).integers(256, size=(1, 4, 3, 3, 1), dtype=np.uint8)
    labels = np.array([[0, 1, 1, 0]])
    variables, optimizer = model.init(key, pixels[0] / 255), optax.sgd(0.1)
    state = training.TrainingState(variables, optimizer.init(variables["params"]))
    update = jax.jit(training.make_update(model, optimizer, 0, False, attack_steps=3))
    _, loss = update(state, (key, pixels, labels), radius)

    kernel = np.asarray(variables["params"]["output"]["kernel"])
    towards_wrong = np.outer(1 - 2 * labels[0], kernel[:, 1] - kernel[:, 0])
    worst = np.clip(pixels.reshape(4, -1) / 255 + radius * np.sign(towards_wrong), 0, 1)
    expected = np.logaddexp(0, (worst * towards_wrong).sum(axis=1)).mean()
    np.testing.assert_allclose(loss, expected, rtol=1e-5)
