import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.tasks.attack import ImageAttack, LabelledImage
from zo_l2l_jax.tasks.binary import BinaryClassification, generate_examples

KEY = jax.random.key(0)
PROBLEM = LabelledImage(jnp.array([0.9, 0.2, 0.0, 0.5]).reshape(2, 2, 1), 0)


def pixels_as_scores(images):
    return images.reshape(len(images), -1)


@pytest.mark.parametrize(("norm", "distortions"), [("l1", [0.7, 0.6]), ("l2", [0.5, 0.6])])
def test_attack_loss_in_closed_form(norm, distortions):
    points = jnp.array([[0, 0.4, -5, 0.3], [-0.6, 0, 0, 0]])
    values, report = ImageAttack(pixels_as_scores, 0.5, norm).query(PROBLEM, points, KEY)
    np.testing.assert_allclose(values, [0.1, 0] + 0.5 * np.array(distortions), atol=1e-6)
    assert report["margin"] == pytest.approx(0.1, abs=1e-6)
    assert report["l1"] == pytest.approx(0.7)


@pytest.mark.parametrize("box", ["clip", "tanh"])
def test_images_start_at_the_original_and_stay_in_the_box(box):
    points = jnp.concatenate([jnp.zeros((1, 4)), 50 * jax.random.normal(KEY, (20, 4))])
    images = ImageAttack(pixels_as_scores, box=box).images(PROBLEM, points)
    np.testing.assert_allclose(images[0], PROBLEM.image, atol=1e-5)
    assert 0 <= images.min() < 0.01
    assert 0.99 < images.max() <= 1


def test_a_coarse_perturbation_is_rescaled_bilinearly():
    task = ImageAttack(pixels_as_scores, grid=(1, 2))
    black = LabelledImage(jnp.zeros((1, 4, 1)), 0)
    assert task.start(black, KEY).shape == (2,)
    images = task.images(black, jnp.array([[0.0, 1.0]]))
    np.testing.assert_allclose(images.ravel(), [0, 0.25, 0.75, 1])


@pytest.mark.parametrize("option", ["norm", "box"])
def test_unknown_options_are_named(option):
    with pytest.raises(InputError, match=option):
        ImageAttack(pixels_as_scores, **{option: "other"})


def test_all_queries_of_a_step_share_one_minibatch():
    examples = jax.device_put(generate_examples(0, dimension=5, num_examples=200))
    task, points = BinaryClassification(batch_size=8), jnp.ones((3, 5))
    values, report = task.query(examples, points, KEY)
    others, _ = task.query(examples, points, jax.random.key(1))
    assert values[0] == values[1] == values[2] != others[0]
    predictions = 1 / (1 + np.exp(-examples.features.sum(1)))
    np.testing.assert_allclose(report["loss"], np.mean((examples.labels - predictions) ** 2), 1e-5)
