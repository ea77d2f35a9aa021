"""The model as its own surrogate, and the warning that its gradients are masked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo

WEIGHTS = np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32) * [1, 1, 1, 3]
INPUTS = np.random.default_rng(1).uniform(0.3, 0.7, (12, 40)).astype(np.float32)
LINF = {"norm": "linf", "epsilon": 0.05, "max_queries": 200, "surrogate": "self"}


def linear(batch):
    return (batch - 0.5) @ jnp.float32(WEIGHTS) + jnp.float32([6, 0, 0, -1])


def exact_distances(dual):
    scores = np.asarray(linear(INPUTS))
    labels = scores.argmax(axis=1)
    slopes = np.linalg.norm(WEIGHTS[:, labels, None] - WEIGHTS[:, None], dual, axis=0)
    gaps = scores.max(axis=1, keepdims=True) - scores
    return np.where(slopes > 0, gaps / np.maximum(slopes, 1e-9), np.inf).min(axis=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2)])
def test_fools_a_linear_model_exactly_where_that_is_possible(norm, dual):
    distances = exact_distances(dual)
    epsilon = 1.002 * np.median(distances[:-1])  # One input is only just within reach.
    result = zo.attack(linear, INPUTS, **LINF | {"norm": norm, "epsilon": epsilon})
    np.testing.assert_array_equal(
        result.status, np.where(distances < epsilon, "success", "failure")
    )
    assert result.queries.max() <= 200
    assert result.attacker == "white_box, portfolio"
    assert not result.gradients_are_masked


@pytest.mark.parametrize("slope", [-1.0, 0.0])
def test_queries_fool_a_model_whose_gradients_mislead(slope):
    def masked(batch):
        return linear(jax.lax.stop_gradient((1 - slope) * batch) + slope * batch)

    options = LINF | {"epsilon": exact_distances(1)[0] / 0.7, "max_queries": 400}
    with pytest.warns(UserWarning, match="gradients are masked: queries alone"):
        result = zo.attack(masked, INPUTS[:1], **options)
    assert result.success.all()
    assert result.gradients_are_masked


def test_gradients_that_are_zero_are_no_ground_for_robustness():
    def rounding(batch):
        return linear(jnp.round(255 * batch) / 255)

    with pytest.warns(UserWarning, match="masked: most are zero"):
        result = zo.attack(rounding, INPUTS[exact_distances(1) > 0.06][:1], **LINF)
    assert result.gradients_are_masked


@pytest.mark.filterwarnings("error")
def test_the_steps_along_gradients_count_as_evidence():
    result = zo.attack(linear, INPUTS[exact_distances(1) > 0.06][:1], **LINF | {"max_queries": 30})
    assert list(result.status) == ["failure"]
