"""Attacks through rounding, which erases an optimizer's small differences."""

import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, PIXELS, assert_fooled, logits, run, softmax
from zo_l2l_jax.attacks.search import resolution


def rounded(values, dtype=jnp.bfloat16):
    return values.astype(dtype).astype(np.float32)


@pytest.mark.parametrize(
    "predict",
    [
        lambda x: logits(x).astype(np.float16),
        lambda x: logits(x).astype(jnp.bfloat16),
        lambda x: logits(rounded(x)),
        lambda x: softmax(logits(x)).astype(np.float16),
        lambda x: softmax(logits(x)).round(2),
    ],
    ids=["float16", "bfloat16", "bfloat16 inside", "float16 probabilities", "two decimals"],
)
def test_model_that_rounds_costs_little_distortion(predict):
    result = run(predict, labels=None)
    assert result.success.all()
    assert np.all(predict(result.images).argmax(axis=1) != result.labels)
    assert result.distortion.sum() < 1.5 * run().distortion.sum()


def test_8_bit_queries_cost_a_plain_optimizer_little_distortion():
    result = run(lambda x: logits(x / 255), PIXELS)
    assert_fooled(result, lambda x: x / 255)
    assert result.distortion.sum() < 1.5 * run().distortion.sum()


@pytest.mark.parametrize("scale", [np.asarray, np.log], ids=["probabilities", "their logarithms"])
def test_search_leaves_the_plateau_where_rivals_have_probability_zero(scale):
    def confident(images):
        with np.errstate(divide="ignore"):
            return scale(softmax(60 * logits(images)).astype(np.float16))

    assert np.sum(confident(IMAGES) == confident(IMAGES).min()) >= 8
    assert_fooled(run(confident, max_queries=1500))
    assert_fooled(zo.attack(confident, IMAGES, LABELS, norm="l2", max_queries=1500))


def test_constant_scores_warn_with_the_cause():
    with pytest.warns(UserWarning, match="rounded or saturated"):
        result = run(lambda x: np.tile([1.0, 0, 0], (len(x), 1)), labels=None)
    assert set(result.status) == {"inconclusive"}
    np.testing.assert_array_equal(result.images, IMAGES)


def test_only_a_noisy_model_widens_the_probes():
    assert resolution.measure_least_radius(logits, IMAGES[0], 1e-5, 9) == 0
    radius = resolution.measure_least_radius(lambda x: logits(rounded(x)), IMAGES[0], 1e-5, 9)
    assert 2**-10 < radius <= 0.02  # bfloat16's steps are 2**-9 and 2**-8 here.
