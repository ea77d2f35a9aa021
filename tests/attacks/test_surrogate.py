"""Attacks within a radius by the default attacker, with and without a surrogate."""

import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.inputs.domain import infer_domain
from zo_l2l_jax.models.surrogate import Surrogate

RNG = np.random.default_rng(0)
PIXELS = RNG.integers(30, 225, (6, 2, 5, 6), np.uint8)  # Channels first.
WEIGHTS = RNG.normal(size=(60, 3)).astype(np.float32)
EPSILON = 8 / 255


def linear(weights):
    return lambda batch: batch.reshape(len(batch), -1) @ weights


def scale(batch):
    return batch / np.float32(255)


def attack_near_the_limit(surrogate, share=0.8, count=64):
    """Class 1 wins once `share` of the most that the radius allows has been gained."""
    slope = WEIGHTS[:, 1] - WEIGHTS[:, 0]
    start = linear(WEIGHTS)(scale(PIXELS[:1]))[0]
    bias = np.float32([share * EPSILON * abs(slope).sum(), 0, -50]) - start
    rows = []

    def predict(batch):
        rows.extend(batch)
        return linear(WEIGHTS)(batch) + bias

    options = {"norm": "linf", "epsilon": EPSILON, "max_queries": 400, "preprocess": scale}
    result = zo.attack(
        predict, PIXELS[[0] * count], [0] * count, targets=1, surrogate=surrogate, **options
    )
    assert result.success.all()
    assert len(rows) == result.queries.sum()
    assert abs(np.array(rows) - scale(PIXELS[0])).max() <= EPSILON * 1.0001
    return result


def test_a_good_surrogate_saves_queries_and_a_useless_one_costs_few():
    plain = attack_near_the_limit(None)
    assert plain.surrogate_passes is None
    good = attack_near_the_limit(linear(WEIGHTS), count=16)
    assert good.queries.mean() < 0.25 * plain.queries.mean()
    assert (good.surrogate_passes > 0).all()

    noise = np.random.default_rng(1).normal(size=(60, 7)).astype(np.float32)
    useless = attack_near_the_limit(linear(noise))
    assert np.median(useless.queries) < 1.2 * np.median(plain.queries)
    assert useless.queries.mean() < 1.2 * plain.queries.mean()
    broken = attack_near_the_limit(lambda batch: jnp.nan * linear(WEIGHTS)(batch), count=16)
    np.testing.assert_array_equal(broken.queries, plain.queries[:16])


@pytest.mark.parametrize("kind", ["jax", "probabilities", "module", "tensors"])
def test_the_gradient_is_that_of_the_logits_by_the_unit_image(kind):
    images, model = PIXELS, linear(WEIGHTS)
    if kind == "probabilities":

        def model(batch):
            odds = jnp.exp(linear(WEIGHTS)(batch))
            return odds / odds.sum()

    elif kind != "jax":
        torch = pytest.importorskip("torch")
        model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(), torch.nn.Linear(60, 3))
        model[2].weight.data = torch.tensor(WEIGHTS.T)
        images = torch.tensor(PIXELS) if kind == "tensors" else PIXELS
    domain = infer_domain(PIXELS, None, None)
    surrogate = Surrogate(model, images, domain, lambda batch: batch / 510)
    gradient, _ = surrogate.gradient(domain.to_unit(PIXELS[0]), np.float32([1, 0, -1]), -1)
    expected = (WEIGHTS[:, 0] - WEIGHTS[:, 2]).reshape(2, 5, 6).transpose(1, 2, 0) / 2
    np.testing.assert_allclose(gradient, expected, atol=1e-4)
    if kind in ("module", "tensors"):
        assert model.training
        assert model[2].weight.grad is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": linear(WEIGHTS), "epsilon": None}, "Set epsilon="),
        ({"surrogate": linear(WEIGHTS), "optimizer": zo.zo_adam(0.1)}, "cannot use a surrogate"),
        ({"surrogate": 3}, "surrogate cannot be used"),
    ],
)
def test_refuses_what_cannot_guide(options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.attack(linear(WEIGHTS), PIXELS, **{"norm": "linf", "epsilon": EPSILON, **options})


def test_says_that_a_numpy_function_has_no_gradient():
    with pytest.raises(zo.InputError, match="It must be a JAX function"):
        attack_near_the_limit(lambda batch: linear(WEIGHTS)(np.asarray(batch)))


@pytest.mark.parametrize(
    ("norm", "epsilon", "shape", "dtype"),
    [
        ("l1", 4.0, (16, 18, 1), np.uint8),
        ("l2", 0.5, (5, 16, 16), np.float32),
        ("linf", 0.0301, (40,), np.float16),
    ],
)
def test_every_query_is_a_candidate(norm, epsilon, shape, dtype):
    white = 255 if dtype == np.uint8 else 1
    image = (white * np.random.default_rng(2).uniform(0.5, 0.8, shape)).astype(dtype)
    slope, sizes = np.random.default_rng(3).normal(size=image.size), []
    order, dual = {"l1": (1, np.inf), "l2": (2, 2), "linf": (np.inf, 1)}[norm]
    lead = (0.15 if norm == "l2" else 0.6) * epsilon * np.linalg.norm(slope, dual)

    def predict(batch):
        changes = (batch.astype(float) - image).reshape(len(batch), -1) / white
        sizes.extend(np.linalg.norm(changes, order, axis=1))
        return np.stack([lead + 0 * changes[:, 0], changes @ slope], axis=1)

    optimizer = zo.pretrained("fixed_radius")
    result = zo.attack(predict, image[None], [0], norm=norm, epsilon=epsilon, optimizer=optimizer)
    assert result.success[0]
    assert result.queries[0] < 500
    assert 0.9 * epsilon < min(sizes[1:]) <= max(sizes) <= epsilon * 1.00001


def test_searches_on_when_a_candidate_is_adversarial_only_in_a_batch():
    def predict(batch):
        score = batch.sum(axis=1) - 20 + (len(batch) > 1) * 0.15
        return np.stack([2.25 + 0 * score, score], axis=1)

    images = np.full((4, 40), 0.5, np.float32)
    result = zo.attack(predict, images, [0] * 4, norm="linf", epsilon=0.1, max_queries=300)
    assert result.success.all()
