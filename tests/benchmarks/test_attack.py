import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.attack import attack_peers as peers
from benchmarks.attack.attack_metrics import distortion_ratio
from benchmarks.attack.attack_white_box import fast_minimum_norm

_WEIGHTS = np.random.default_rng(0).standard_normal((100, 2), np.float32)
_IMAGES = np.random.default_rng(1).uniform(0.3, 0.7, (3, 10, 10, 1)).astype(np.float32)


def _linear(images):
    return images.reshape(len(images), -1) @ _WEIGHTS


_LABELS = _linear(_IMAGES).argmax(axis=1)
_DISTANCES = np.ptp(_linear(_IMAGES), axis=1) / np.linalg.norm(np.diff(_WEIGHTS))


@pytest.mark.parametrize(
    "package, attack, options",
    [
        ("pyautoattack", peers.square, {"radius": 2.0}),
        ("cma", peers.diagonal_cma, {"sigma": 0.1, "weight": 1.0}),
    ],
)
def test_meter_agrees_with_the_model_and_holds_a_peer_to_its_budget(package, attack, options):
    pytest.importorskip(package, exc_type=ImportError)
    seen = []
    meter = peers.Meter(lambda x: seen.append(len(x)) or _linear(x), _IMAGES, _LABELS, "l2", 200)
    attack(meter, 0, **options)
    assert meter.counts.sum() == sum(seen)
    assert meter.counts.max() <= 200
    assert np.isfinite(meter.least_within(200)).any()
    assert (meter.least_within(200) >= _DISTANCES).all()


def test_meter_refuses_queries_outside_the_box_or_the_budget():
    meter = peers.Meter(_linear, _IMAGES, _LABELS, "l1", budget=2)
    with pytest.raises(peers.OutOfQueries):
        meter(_IMAGES, owners=0)
    with pytest.raises(ValueError, match="box"):
        meter(_IMAGES[:1] + 1, owners=0)


def test_white_box_reference_finds_the_distance_to_a_plane():
    victim = jax.tree_util.Partial(_linear)
    image = jnp.asarray(_IMAGES[0])
    found = fast_minimum_norm(victim, image, _LABELS[0], norm="l2", num_rivals=1)
    np.testing.assert_allclose(found, _DISTANCES[0], rtol=0.01)


def test_the_ratio_of_distortions_leaves_out_images_that_either_attack_missed():
    ours, theirs = np.array([1, 1, np.inf, 3]), np.array([2, 8, 1, np.inf])
    assert distortion_ratio(ours, theirs) == (pytest.approx(1 / 4), 2)
