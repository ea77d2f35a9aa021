"""Fooled means that the model's own decision changed, whatever its scores say."""

import numpy as np
import pytest
from sklearn import linear_model, model_selection, svm

import zo_l2l_jax as zo
from tests.attacks.models import ADAM, IMAGES, LABELS, Recorder, logits, run, softmax

ROWS = np.random.default_rng(0).random((160, 3), np.float32)
HALVES = (ROWS[:, 0] + 0.15 * np.random.default_rng(1).normal(size=160) > 0.5).astype(int)
QUARTERS = (4 * ROWS[:, 0]).astype(int)
BIAS = np.float32([0.6, 0, -0.6])
pytestmark = pytest.mark.filterwarnings("ignore:The model's decision is not always")


def decide(images):
    return (logits(images) + BIAS).argmax(axis=1)


def assert_decisions_changed(result, predict, inputs):
    np.testing.assert_array_equal(result.labels, predict(inputs))
    np.testing.assert_array_equal(result.predictions, predict(result.images))
    assert result.success.all() and np.all(result.predictions != result.labels)


@pytest.mark.parametrize(
    "answer",
    [
        lambda x: {"probabilities": softmax(logits(x)), "label": decide(x)},
        lambda x: {"scores": logits(x).tolist(), "prediction": decide(x).tolist()},
        lambda x: (decide(x), logits(x)),
        lambda x: {"scores": -logits(x), "label": decide(x).astype(float)},
    ],
    ids=["dict", "json", "tuple", "scores of the wrong sign"],
)
def test_a_function_that_states_its_decision_is_judged_by_it(answer):
    assert np.any(decide(IMAGES) != LABELS) and np.any(decide(IMAGES) == LABELS)
    with pytest.warns(UserWarning, match="not always its largest score"):
        result = run(model := Recorder(answer), labels=None, max_queries=250)
    assert_decisions_changed(result, decide, IMAGES)
    assert result.queries.sum() == len(model.rows) and result.queries.max() <= 250


@pytest.mark.filterwarnings("error")
def test_a_decision_that_follows_the_scores_leaves_the_search_as_it_is():
    stated = run(lambda x: {"label": logits(x).argmax(axis=1), "logits": logits(x)})
    np.testing.assert_allclose(stated.images, run().images, atol=1e-4)
    assert stated.feedback == "scores"


def test_a_radius_is_searched_past_the_boundary_of_the_scores():
    def answer(images):  # The scores change sides at a brightness of 0.51, the decision at 0.55.
        lead = images.mean(axis=(1, 2, 3)) - 0.51
        return {"logits": np.stack([-lead, lead, lead - 9], 1), "label": (lead > 0.04).astype(int)}

    grey = np.full_like(IMAGES[:1], 0.5)
    within, beyond = (
        zo.attack(answer, grey, [0], norm="linf", epsilon=epsilon, max_queries=400)
        for epsilon in (0.07, 0.045)
    )
    assert within.success[0] and within.images.mean() > 0.55 and within.feedback == "scores"
    assert beyond.status[0] == "failure" and beyond.robust_accuracy == 1


def test_numbered_labels_for_a_decision_in_text_are_positions_with_a_warning():
    def answer(images):
        return {"label": np.array(list("abc"))[logits(images).argmax(1)], "logits": logits(images)}

    with pytest.warns(UserWarning, match="decision as text"):
        np.testing.assert_array_equal(run(answer).images, run().images)


LOGISTIC = linear_model.LogisticRegression(C=10)
PLATT = svm.SVC(kernel="linear", probability=True, class_weight={0: 1, 1: 8}, random_state=0)
ESTIMATORS = {
    "fixed threshold": (model_selection.FixedThresholdClassifier(LOGISTIC, threshold=0.2), HALVES),
    "tuned threshold": (model_selection.TunedThresholdClassifierCV(LOGISTIC, scoring="f1"), HALVES),
    "platt": (PLATT, HALVES),
    "three pairs": (svm.SVC(decision_function_shape="ovo"), QUARTERS.clip(0, 2)),
    "six pairs": (svm.SVC(decision_function_shape="ovo"), QUARTERS + 10),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_decides_by_predict_while_its_scores_guide(name):
    model = ESTIMATORS[name][0].fit(ROWS, ESTIMATORS[name][1])
    options = {"optimizer": zo.zo_adam(0.1), "bounds": (0, 1), "max_queries": 300}
    assert_decisions_changed(zo.attack(model, ROWS[:5], **options), model.predict, ROWS[:5])


def test_the_default_attacker_does_not_settle_on_the_boundary_of_the_scores():
    def answer(images):  # The label holds until another class leads by 1.
        label = (logits(images) + np.eye(3)[LABELS[0]]).argmax(axis=1)
        return {"logits": logits(images), "label": label}

    images = IMAGES[LABELS[0] == LABELS]
    result = zo.attack(answer, images, norm="l2", max_queries=250)
    assert_decisions_changed(result, lambda x: answer(x)["label"], images)


def test_an_estimators_method_for_scores_still_decides_by_predict():
    model = ESTIMATORS["fixed threshold"][0].fit(IMAGES.reshape(5, -1), LABELS > 0)
    rows = IMAGES.reshape(5, -1)
    assert np.any(model.predict(rows) != model.predict_proba(rows).argmax(axis=1))
    result = zo.attack(model.predict_proba, rows, feedback="labels", max_queries=150)
    assert_decisions_changed(result, model.predict, rows)


@pytest.mark.parametrize(
    ("model", "classes", "options"),
    [
        (LOGISTIC, QUARTERS.clip(0, 2) + 1, {"zipmap": False}),
        (LOGISTIC, np.array(list("xyzz"))[QUARTERS], {"zipmap": False}),
        (svm.SVC(), QUARTERS.clip(0, 2), None),
        (PLATT, HALVES, None),
    ],
    ids=["counted from 1", "text", "pairs", "zipmap"],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_label_output_of_an_onnx_file_decides(tmp_path, model, classes, options):
    runtime, path = pytest.importorskip("onnxruntime"), tmp_path / "m.onnx"
    graph = pytest.importorskip("skl2onnx").to_onnx(model.fit(ROWS, classes), ROWS, options=options)
    path.write_bytes(graph.SerializeToString())
    result = zo.attack(path, ROWS[:5], optimizer=zo.zo_adam(0.1), max_queries=300)
    session = runtime.InferenceSession(path)
    assert_decisions_changed(result, lambda x: session.run(None, {"X": x})[0], ROWS[:5])


def labels_of(images):
    return logits(images).argmax(axis=1)


def ranked(images):
    return [dict(zip("abc", row.tolist(), strict=True)) for row in softmax(logits(images))]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (labels_of, lambda x: labels_of(x).astype(str)),
        (labels_of, lambda x: labels_of(x).astype(float)),
        (lambda x: labels_of(x).astype(str), labels_of),
        (labels_of, logits),
        (logits, labels_of),
        (logits, ranked),
        (ranked, lambda x: [dict(enumerate(row.tolist())) for row in logits(x)]),
        (lambda x: {"label": labels_of(x), "logits": logits(x)}, lambda x: {"logits": logits(x)}),
    ],
)
def test_answers_that_change_their_kind_are_refused(before, after):
    model = Recorder(lambda x: (before if len(model.batches) == 1 else after)(x))
    with pytest.raises(zo.InputError, match="answers changed") as caught:
        run(model, labels=None, optimizer=None if before is not logits else ADAM)
    assert not caught.value.attack_result.success.any()
