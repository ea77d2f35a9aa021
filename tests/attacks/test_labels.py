"""Models that return labels or a few classes, against a linear model's exact distances."""

import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, PIXELS, Recorder, logits, softmax
from tests.attacks.test_verdicts import nearest

NAMES = np.array(["cat", "dog", "emu"])


def label(images):
    return logits(images).argmax(axis=1)


def top(images, k=2):
    rows = softmax(logits(images))
    return [[(str(NAMES[i]), float(row[i])) for i in np.argsort(-row)[:k]] for row in rows]


def attack(predict=label, images=IMAGES, labels=LABELS, **options):
    return zo.attack(predict, images, labels, **{"max_queries": 700, **options})


@pytest.mark.parametrize(("norm", "slack"), [(None, 1.3), ("linf", 1.5)])
def test_labels_come_near_the_least_distortion_with_every_query_counted(norm, slack):
    result = attack(model := Recorder(label), norm=norm)
    assert (result.feedback, result.norm) == ("labels", norm or "l2")
    assert result.queries.sum() == len(model.rows) and result.queries.max() <= 700
    np.testing.assert_array_equal(result.predictions, label(result.images))
    ratios = result.distortion / nearest(result.norm)
    assert ratios.min() > 0.999 and np.median(ratios) < slack


@pytest.mark.parametrize(
    "classes", [NAMES, np.array([-1, 10**12, 7]), np.array([0.0, 5.0, 2.0])], ids=str
)
def test_classes_keep_the_names_that_the_model_gives_them(classes):
    result = attack(lambda x: classes[label(x)].tolist(), labels=classes[LABELS], max_queries=120)
    assert result.success.all() and result.feedback == "labels"
    np.testing.assert_array_equal(result.labels, classes[LABELS])
    np.testing.assert_array_equal(result.predictions, classes[label(result.images)])


def test_one_hot_scores_are_labels_but_saturated_ones_are_scores():
    result = attack(model := Recorder(lambda x: np.eye(3)[label(x)]), max_queries=120)
    assert result.feedback == "labels" and result.success.all()
    assert result.queries.sum() == len(model.rows) and result.queries.max() <= 120

    def confident(images):
        return softmax(1e4 * logits(images))

    assert np.count_nonzero(confident(IMAGES[:1])) == 1
    result = attack(confident, IMAGES[:1], LABELS[:1], max_queries=100)
    assert result.norm == "l1"  # The default by scores, so the search began with them.
    assert result.success[0] and label(result.images) != LABELS[0]


def test_forced_labels_use_nothing_else_of_the_scores():
    forced = attack(logits, feedback="labels", max_queries=120)
    np.testing.assert_allclose(forced.images, attack(max_queries=120).images, atol=1e-6)


def test_a_compiled_model_within_a_radius_on_8_bits():
    epsilon = np.ceil(255 * 2 * np.median(nearest("linf"))) / 255
    result = attack(lambda x: label(x / 255), jnp.asarray(PIXELS), norm="linf", epsilon=epsilon)
    change = np.abs(np.asarray(result.images, int) - PIXELS)
    assert result.success.sum() >= 3 and change.max() <= round(255 * epsilon)
    np.testing.assert_array_equal(label(np.asarray(result.images) / 255) != LABELS, result.success)


def test_a_target_that_noise_never_reaches_needs_a_start():
    def predict(images):
        return np.where(np.abs(images - IMAGES[4]).mean(axis=(1, 2, 3)) < 0.05, "rare", "usual")

    options = {"labels": None, "targets": "rare", "max_queries": 300}
    with pytest.warns(UserWarning, match="Give starts="):
        assert not attack(predict, IMAGES[:2], starts=IMAGES[3], **options).success.any()
    result = attack(predict, IMAGES[:2], starts=IMAGES[4], **options)
    assert list(predict(result.images)) == ["rare"] * 2
    assert np.all(
        result.distortion < 0.8 * np.linalg.norm((IMAGES[:2] - IMAGES[4]).reshape(2, -1), axis=1)
    )


def test_a_model_that_never_changes_its_answer_is_inconclusive_with_a_warning():
    with pytest.warns(UserWarning, match="never changed its answer"):
        result = attack(lambda x: ["cat"] * len(x), labels=None, max_queries=60)
    assert set(result.status) == {"inconclusive"}
    np.testing.assert_array_equal(result.images, IMAGES)


@pytest.mark.parametrize(
    "form",
    [dict, list, lambda row: [{"label": n, "score": s} for n, s in row[::-1]], lambda row: row[0]],
    ids=["mapping", "pairs", "pipeline", "top-1"],
)
def test_top_k_scores_are_used(form):
    # A lone score hides the runner-up's, and so how near the boundary is.
    slack = 2.5 if isinstance(form(top(IMAGES)[0]), tuple) else 1.5
    model = Recorder(lambda x: [form(row) for row in top(x)])
    result = attack(model, labels=NAMES[LABELS], norm="l2")
    assert result.feedback == "scores" and result.queries.sum() == len(model.rows)
    np.testing.assert_array_equal(result.predictions, NAMES[label(result.images)])
    assert result.success.all() and np.median(result.distortion / nearest("l2")) < slack


def test_flat_scores_fall_back_on_labels():
    model = Recorder(lambda x: [{name: 0.9} for name in NAMES[label(x)]])
    result = attack(model, labels=None, norm="l2")
    assert result.feedback == "labels" and result.queries.sum() == len(model.rows)
    assert result.queries.max() <= 700 and np.median(result.distortion / nearest("l2")) < 1.5


def test_a_target_that_is_not_listed_falls_back_on_labels():
    targets = NAMES[logits(IMAGES).argmin(axis=1)]
    result = attack(top, labels=None, targets=targets, norm="l2", max_queries=150)
    assert result.feedback == "labels"
    np.testing.assert_array_equal(NAMES[label(result.images)], targets)


def test_torch_topk_keeps_its_classes():
    torch = pytest.importorskip("torch")
    result = attack(lambda x: torch.tensor(logits(x)).topk(2), norm="l2", max_queries=200)
    assert result.success.all() and np.all(label(result.images) != LABELS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feedback": "votes"}, "'scores' or 'labels'"),
        ({"feedback": "scores"}, "only labels"),
        ({"feedback": "labels", "optimizer": zo.zo_adam(0.01)}, "Leave out one"),
        ({"labels": NAMES[LABELS]}, "Give them as it does"),
        ({"starts": PIXELS}, "like the images"),
        ({"fixed": [0]}, "equal bounds"),
    ],
)
def test_bad_input_names_the_remedy(options, message):
    with pytest.raises(zo.InputError, match=message):
        attack(**options)


@pytest.mark.parametrize(("noise", "share"), [(0.01, None), (0.1, None), (0.1, 2.0)])
def test_a_random_model_is_named_and_its_successes_hold(noise, share):
    random = np.random.default_rng(0)
    model = Recorder(lambda x: (logits(x) + noise * random.normal(size=(len(x), 3))).argmax(1))
    with pytest.warns(UserWarning, match="model is random"):
        result = attack(model, epsilon=share and share * nearest("l2").max(), max_queries=1200)
    assert result.queries.sum() == len(model.rows) and result.queries.max() <= 1200
    holds = np.mean([model(result.images) != LABELS for _ in range(200)], axis=0)
    assert result.success.sum() >= 4 and holds[result.success].min() > 0.7
    lengths = np.linalg.norm((result.images - IMAGES).reshape(5, -1), axis=1)
    np.testing.assert_allclose(result.distortion[result.success], lengths[result.success], 1e-4)
