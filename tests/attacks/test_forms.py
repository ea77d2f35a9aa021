"""The forms that users' images, labels and scores come in."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.attacks.models import (
    IMAGES,
    LABELS,
    PIXELS,
    Recorder,
    assert_fooled,
    logits,
    run,
    softmax,
)
from zo_l2l_jax.inputs.domain import infer_domain


def test_normalised_float64_nchw_images_are_attacked_like_unit_ones():
    mean, std = np.array([0.4, 0.5, 0.6]), np.array([0.2, 0.25, 0.3])
    images = ((IMAGES - mean) / std).transpose(0, 3, 1, 2)

    def to_unit(x):
        return x.transpose(0, 2, 3, 1) * std + mean

    model = Recorder(lambda x: logits(to_unit(x)))
    result = run(model, images, bounds=(-mean / std, (1 - mean) / std))
    assert_fooled(result, to_unit)
    assert model.rows.dtype == result.images.dtype == np.float64
    assert np.abs(to_unit(model.rows) - 0.5).max() <= 0.5 + 1e-12
    np.testing.assert_allclose(result.distortion, run().distortion, rtol=0.1)


def test_floats_up_to_255():
    result = run(lambda x: logits(x / 255), PIXELS.astype(np.float32), bounds=(0, 255))
    assert_fooled(result, lambda x: x / 255)
    np.testing.assert_allclose(result.distortion, run().distortion, rtol=0.1)


def test_vector_of_five_features_with_one_held_fixed():
    model = Recorder(lambda x: np.stack([3 - x.sum(axis=1), x.sum(axis=1) - 3], axis=1))
    vector = np.float32([0.5] * 5)
    result = run(model, vector, 0, bounds=([0, 0, 0, 0, 0.5], [1, 1, 1, 1, 0.5]))
    assert result.images.shape == (5,) and result.images.sum() > 3
    assert result.distortion[0] == pytest.approx(0.5, rel=0.05)
    assert np.all(model.rows[:, 4] == 0.5)


def test_labels_in_every_form_give_the_same_attack():
    expected = run(max_queries=200).images
    for labels in (np.eye(3)[LABELS], LABELS[:, None], LABELS.astype(float), list(LABELS), None):
        np.testing.assert_array_equal(run(labels=labels, max_queries=200).images, expected)


@pytest.mark.parametrize("image", [IMAGES[0], IMAGES[:1]], ids=["bare", "batch"])
def test_one_image_comes_back_in_its_own_shape(image):
    result = run(logits, image, int(LABELS[0]))
    assert result.images.shape == image.shape
    np.testing.assert_array_equal(result.images.ravel(), run().images[0].ravel())


def test_pixels_a_rounding_error_outside_are_clipped():
    images = IMAGES.copy()
    images[:, 0, 0, :2] = -3e-8, 1 + 2e-7
    model = Recorder()
    assert_fooled(run(model, images, None))
    assert model.rows.min() == 0 and model.rows.max() == 1 and images.min() < 0


def test_model_that_overwrites_its_input_does_no_harm():
    def careless(images):
        scores = logits(images)
        images[:] = 0
        return scores

    np.testing.assert_array_equal(run(careless).images, run().images)


@pytest.mark.parametrize(
    "convert",
    [softmax, lambda s: np.log(softmax(s)), lambda s: s.tolist(), lambda s: s[:, :, None, None]],
    ids=["probabilities", "log-probabilities", "lists", "spare axes"],
)
def test_scores_of_every_kind_act_as_logits(convert):
    result = run(lambda x: convert(logits(x)))
    assert_fooled(result)
    np.testing.assert_allclose(result.distortion, run().distortion, rtol=0.1)


def test_nan_scores_on_the_way_are_passed_over():
    def patchy(images):
        scores = logits(images)
        scores[3::7] = np.nan
        return scores

    assert_fooled(run(patchy))


@pytest.mark.parametrize(
    ("shape", "layout", "unit_shape"),
    [
        ((5,), None, (1, 5, 1)),
        ((6, 7), None, (6, 7, 1)),
        ((6, 7, 3), None, (6, 7, 3)),
        ((3, 6, 7), None, (6, 7, 3)),
        ((1, 4, 4), None, (4, 4, 1)),
        ((8, 9, 9), None, (9, 9, 8)),
        ((2, 2, 3), None, (2, 2, 3)),
        ((3, 2, 2), "NCHW", (2, 2, 3)),
        ((2, 6, 7, 3), None, (12, 7, 3)),
    ],
)
def test_optimizers_see_height_width_channels(shape, layout, unit_shape):
    images = np.zeros((1, *shape), np.float32)
    assert infer_domain(images, None, layout).to_unit(images[0]).shape == unit_shape


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    dtype=st.sampled_from([np.int16, np.float16, jnp.bfloat16, np.float32, np.float64]),
    low=st.floats(-100, 100),
    span=st.floats(4, 300),
    seed=st.integers(0, 99),
)
def test_queries_keep_form_and_bounds_and_untouched_pixels(dtype, low, span, seed):
    rng = np.random.default_rng(seed)
    image = (low + 1 + (span - 2) * rng.random((3, 5, 6))).astype(dtype)
    domain = infer_domain(image[None], (low, low + span), None)
    clean = domain.to_unit(image)
    points = np.stack([clean, np.zeros_like(clean), np.ones_like(clean), rng.random(clean.shape)])
    queries = domain.from_unit(np.asarray(domain.snap(points.astype(np.float32))), image)
    assert queries.dtype == dtype and queries.shape == (4, 3, 5, 6)
    assert np.all((queries >= domain.low) & (queries <= domain.high))
    np.testing.assert_array_equal(domain.from_unit(clean[None], image)[0], image)
    np.testing.assert_allclose(domain.to_unit(queries[3]), points[3], atol=domain.grid_step + 1e-5)
