"""A robust accuracy's interval, its grounds, and several radii in one attack."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyClassifier

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, Recorder, logits, run
from zo_l2l_jax.attacks.robustness import Robustness
from zo_l2l_jax.attacks.setup.gradients import is_the_model

RADII = [1 / 255, 3 / 255, 6 / 255]
OPTIONS = {"norm": "linf", "max_queries": 200}


@pytest.mark.parametrize(("robust", "undecided"), [(0, 0), (7, 0), (20, 0), (7, 3), (0, 20)])
def test_the_interval_covers_scipys_for_every_fate_of_the_undecided(robust, undecided):
    status = np.repeat(["failure", "inconclusive", "success"], [robust, undecided, 20])[:20]
    low = stats.binomtest(robust, 20).proportion_ci().low
    high = stats.binomtest(robust + undecided, 20).proportion_ci().high
    assert Robustness(0.1, status, None).robust_accuracy_interval == pytest.approx((low, high))


def test_a_curve_has_the_verdicts_of_separate_attacks_for_fewer_queries():
    separate = [run(epsilon=radius, **OPTIONS) for radius in RADII]
    result = run(model := Recorder(), epsilon=np.array(RADII[::-1]), **OPTIONS)
    assert [point.epsilon for point in result.curve] == RADII and result.epsilon == RADII[-1]
    fooled = np.logical_or.accumulate([each.success for each in separate])
    assert len({each.sum() for each in fooled}) > 1
    for point, expected in zip(result.curve, fooled, strict=True):
        assert point.status.tolist() == np.where(expected, "success", "failure").tolist()
        assert point.robust_accuracy == np.mean(~expected)
    # Each image has the very searches of the separate attacks up to its first success.
    is_searched = np.vstack([np.ones(5, bool), ~fooled[:-1]])
    searches = (is_searched * [each.queries - 1 for each in separate]).sum(axis=0)
    assert result.queries.tolist() == (1 + searches).tolist()
    assert result.queries.sum() == len(model.rows) < sum(each.queries.sum() for each in separate)
    for i in np.flatnonzero(result.success):
        np.testing.assert_array_equal(result.images[i], separate[fooled[:, i].argmax()].images[i])
    assert (result.attacker, result.rests_on) == ("custom", "queries")


def test_a_later_success_counts_within_every_radius_that_it_fits():
    def fooled_late(images):
        """Withstands the first search, and then falls to any change."""
        is_changed = (images != IMAGES[0]).any(axis=(1, 2, 3)) & (len(model.rows) > 200)
        return logits(images) + np.outer(100 * is_changed - 5, np.arange(3) != LABELS[0])

    model = Recorder(fooled_late)
    result = run(model, IMAGES[:1], LABELS[:1], epsilon=[0.001, 0.0010000001], **OPTIONS)
    assert result.queries[0] > 200
    assert [point.status[0] for point in result.curve] == ["success"] * 2


def test_an_interruption_leaves_the_radii_ahead_unfinished():
    first = run(epsilon=RADII[0], **OPTIONS)

    def interrupted(images):
        if len(model.rows) > first.queries.sum():
            raise KeyboardInterrupt
        return logits(images)

    with pytest.raises(KeyboardInterrupt) as stop:
        run(model := Recorder(interrupted), epsilon=RADII, **OPTIONS)
    done, *ahead = stop.value.attack_result.curve
    assert done.status.tolist() == first.status.tolist() and len(ahead) == 2
    for point in ahead:
        assert point.status.tolist() == np.where(first.success, "success", "unfinished").tolist()


@pytest.mark.parametrize("epsilon", [[], [0.1, 0], [[0.1]], "0.1", [0.1, None], [0.1, 4]])
def test_bad_radii_are_refused_before_any_search(epsilon):
    with pytest.raises(zo.InputError, match="epsilon is"):
        run(model := Recorder(), epsilon=epsilon, **OPTIONS)
    assert len(model.batches) <= 1


def test_the_model_is_known_by_its_object_name_or_method():
    model = Recorder()
    assert is_the_model("self", model) and is_the_model(model, model)
    assert is_the_model(model.__call__, model.__call__) and is_the_model(":".join("ab"), "a:b")
    assert not is_the_model(Recorder(), model) and not is_the_model("hf:a", "hf:b")


@pytest.mark.parametrize(
    "model", [lambda images: logits(np.asarray(images)), DummyClassifier().fit(IMAGES, LABELS)]
)
def test_a_model_without_gradients_cannot_be_its_own_surrogate(model):
    with pytest.raises(zo.InputError, match="own surrogate, since it has no gradients"):
        zo.attack(model, IMAGES, LABELS, epsilon=0.01, surrogate="self", **OPTIONS)
