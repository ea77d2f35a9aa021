"""The references of the attack benchmarks, and the rules by which images are counted."""

import jax
import numpy as np
import pytest

from benchmarks.attack.attack_robustness import Comparison, Material, Study, print_queries
from benchmarks.attack.attack_white_box import apgd
from benchmarks.attack.label_peers import Meter, run_peer
from benchmarks.attack.referee import Goal, Referee
from zo_l2l_jax.victims import load_victim

_WEIGHTS = np.random.default_rng(0).standard_normal((16, 10), np.float32)
_IMAGES = np.random.default_rng(1).uniform(0.3, 0.7, (8, 4, 4, 1)).astype(np.float32)


def _linear(images):
    return images.reshape(len(images), -1) @ _WEIGHTS


_LABELS = _linear(_IMAGES).argmax(axis=1)


def _distances(order):
    """From each image to the nearest plane between classes; `order` is the dual norm's."""
    gaps = _linear(_IMAGES).max(axis=1, keepdims=True) - _linear(_IMAGES)
    slopes = np.linalg.norm(_WEIGHTS.T[_LABELS, :, None] - _WEIGHTS, order, axis=1)
    return np.divide(gaps, slopes, out=np.full_like(gaps, np.inf), where=slopes > 0).min(axis=1)


def test_the_pytorch_victim_equals_ours():
    torch = pytest.importorskip("torch")
    from benchmarks.attack.torch_victim import TorchVictim

    victim = load_victim("cifar10_defended_validation")
    images = np.random.default_rng(0).random((2, 32, 32, 3), np.float32)
    actual = TorchVictim(victim)(torch.tensor(images).permute(0, 3, 1, 2))
    np.testing.assert_allclose(actual, jax.jit(victim.__call__)(images), atol=1e-3)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_apgd_breaks_just_the_images_within_reach_of_a_plane(batch_size):
    pytest.importorskip("pyautoattack", exc_type=ImportError)
    import torch

    radius = float(np.sort(_distances(1))[-2:].mean())
    found = [
        apgd(lambda x: x.flatten(1) @ torch.tensor(_WEIGHTS), *batch, "linf", radius, seed=0)
        for batch in zip(
            *(np.split(each, 8 // batch_size) for each in (_IMAGES, _LABELS)), strict=True
        )
    ]
    is_fooled = _linear(np.concatenate(found)).argmax(axis=1) != _LABELS
    assert is_fooled.tolist() == (_distances(1) < radius).tolist()


def test_the_range_ends_with_the_batch_that_breaks_enough_and_is_not_run_twice(
    tmp_path, monkeypatch
):
    labels = np.where(np.arange(8) == 2, _LABELS + 1, _LABELS)
    study = Study("linear", Goal("linf", 0.1, 10), batch_size=2)
    arguments = tmp_path, study, Material(None, None, _linear, _IMAGES, labels), 2
    monkeypatch.setattr(
        Comparison, "apgd", lambda _, batch: [{"success": bool(i % 4 == 0)} for i in batch]
    )
    first = Comparison(*arguments)
    assert (first.count, first.broken, first.survivors) == (6, {0, 4}, [1, 3, 5])
    monkeypatch.setattr(Comparison, "apgd", None)
    assert Comparison(*arguments).white_box == first.white_box


def test_an_image_that_only_the_peer_breaks_counts_against_us(capsys):
    def row(*queries):
        return {i: {"success": q > 0, "queries": q, "seconds": 0} for i, q in enumerate(queries)}

    table = {"apgd": row(1, 0, 0), "square-0.8": row(10, 30, 0), "default": row(20, 0, 0)}
    print_queries(table, {0, 1, 2}, budget=100)
    header, peer, ours = capsys.readouterr().out.splitlines()
    assert "of 2 breakable" in header
    assert peer.startswith("square-0.8 | 2 | 1 | 20.0 |")
    assert ours.startswith("default | 1 | 0 | 60.0 | 3.00")


def test_a_targeted_run_does_not_end_at_another_wrong_class():
    answers = iter([[2, 1, 0], [0, 2, 1], [0, 1, 2]])
    pixels = np.zeros((2, 2, 1), np.uint8)
    referee = Referee(lambda _: [next(answers)], pixels, 0, Goal("linf", 0.1, 9), target=2)
    run = referee.run(lambda referee, _: referee(np.stack([pixels] * 9)), seed=0)
    assert (run["success"], run["queries"]) == (True, 3)


def _by_labels(name, size):
    meter = Meter(_IMAGES[0], _LABELS[0], budget=600)
    return run_peer(name, size, lambda x: _linear(x).argmax(axis=1), meter, classes=10, seed=0)


@pytest.mark.parametrize(("name", "size"), [("HopSkipJump", 10), ("Sign-OPT", 20), ("GeoDA", 4)])
def test_a_peer_by_labels_repeats_itself_and_nears_the_boundary(name, size):
    pytest.importorskip("art", exc_type=ImportError)
    run = _by_labels(name, size)
    assert run == _by_labels(name, size)
    assert _distances(2)[0] * 0.999 <= run["distortion"] < run["at_half"]
