"""Robust needs evidence: a search that could not have succeeded is inconclusive."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, Recorder, logits, run, softmax
from tests.attacks.test_verdicts import nearest

TIGHT = {"norm": "linf", "epsilon": 0.5 * nearest("linf").min(), "max_queries": 120}


def attack(predict=logits, images=IMAGES[:1], **options):
    return zo.attack(predict, images, **{**TIGHT, **options})


def assert_inconclusive(reason, *arguments, **options):
    with pytest.warns(UserWarning, match=f"inconclusive there: .*{reason}"):
        result = attack(*arguments, **options)
    assert result.inconclusive.all() and result.attacked.all() and reason in result.reasons[0]
    assert result.robust_accuracy_range == (0, 1) and result.clean_accuracy == 1
    with pytest.warns(UserWarning, match="unknown, between 0.0% and 100.0%"):
        assert np.isnan(result.robust_accuracy)


def failing_after(calls, working, failed):
    model = Recorder(lambda x: (working if len(model.batches) <= calls else failed)(x))
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"feedback": "labels"}, {"optimizer": zo.zo_adam(0.01)}])
def test_a_model_that_is_robust_by_its_closed_form_is_called_so(options):
    result = attack(images=IMAGES, **options)
    assert set(result.status) == {"failure"} and not any(result.reasons)
    assert result.robust_accuracy == 1 and result.robust_accuracy_range == (1, 1)


@pytest.mark.parametrize("calls", [1, 80])
@pytest.mark.parametrize("value", [np.nan, 0, -np.inf])
@pytest.mark.parametrize("feedback", ["scores", "labels"])
def test_a_model_that_stops_answering(calls, value, feedback):
    model = failing_after(calls, logits, lambda x: np.full((len(x), 3), value, np.float32))
    assert_inconclusive("NaN", model, feedback=feedback)


@pytest.mark.parametrize(
    "form",
    [
        lambda s: [dict(zip("cab", row.tolist(), strict=True)) for row in s],
        lambda s: {"label": s.argmax(axis=1), "logits": s},
    ],
    ids=["mapping", "with a decision"],
)
def test_the_first_of_scores_that_are_all_nan_is_no_decision(form):
    image = IMAGES[LABELS > 0][:1]
    model = failing_after(1, lambda x: form(logits(x)), lambda x: form(np.nan * logits(x)))
    assert_inconclusive("NaN", model, image, optimizer=zo.zo_adam(0.01))


def test_answers_that_never_change():
    stuck = np.float32([[0.5, 2, 1]])
    assert_inconclusive("never changed", lambda x: stuck.repeat(len(x), 0))
    model = failing_after(1, lambda x: 2 * stuck, lambda x: stuck.repeat(len(x), 0))
    assert_inconclusive("hardly ever changed", model)


@pytest.mark.parametrize("max_queries", [1, 4, 5, 20])
def test_a_budget_too_small_to_search(max_queries):
    assert_inconclusive("Raise max_queries", max_queries=max_queries)


def test_a_search_that_never_nears_the_radius():
    idle = zo.Optimizer(lambda _, x0: x0, lambda x: (jnp.stack([x, 2 * x]), x), lambda x, _: x, 2)
    assert_inconclusive("near the radius", optimizer=idle, epsilon=0.1, images=IMAGES[1:2])


def test_a_radius_that_rounding_erases():
    assert_inconclusive("no value can change", epsilon=1e-12)


def test_a_table_has_room_only_if_a_whole_step_fits_and_is_spoken_of_in_rows():
    rows = pd.DataFrame({"children": [0, 4], "rooms": [1, 3]})

    def predict(frame):
        return (frame["children"] > 1).to_numpy()

    with pytest.warns(UserWarning, match=r"2 row\(s\).*no value can change"):
        assert attack(predict, rows, epsilon=0.24).inconclusive.all()
    assert attack(predict, rows, epsilon=0.25).robust_accuracy == 1
    with pytest.warns(UserWarning) as caught:
        attack(predict, rows, labels=[True, False])
        attack(lambda frame: np.zeros(len(frame), bool), rows)
    assert len(caught) == 2
    assert not any(re.search("image|pixel|layout", str(each.message)) for each in caught)


def test_one_number_that_never_changes_its_sign_may_be_a_regression():
    def price(images):
        return 200 + logits(images)[:, 0]

    assert_inconclusive("regression", price, optimizer=zo.zo_adam(0.01))
    assert attack(price, optimizer=zo.zo_adam(0.01), single_score="logit").robust_accuracy == 1


def test_sorted_scores_are_no_evidence():
    with pytest.warns(UserWarning, match="always came sorted"):
        assert run(lambda x: np.sort(softmax(logits(x))), IMAGES[:1], None).inconclusive.all()


def test_scores_of_several_labels_are_warned_of():
    with pytest.warns(UserWarning, match="multi-label"):
        run(lambda x: 1 / (1 + np.exp(-logits(x))))


def test_without_a_radius_the_robust_accuracy_is_not_passed_off_as_one():
    result = run(max_queries=50)
    assert "failure" in result.status
    with pytest.warns(UserWarning, match="Without epsilon"):
        assert np.isnan(result.robust_accuracy)


def test_a_partial_result_bounds_the_robust_accuracy():
    def fail(_):
        raise ConnectionError

    labels = np.append((LABELS[0] + 1) % 3, LABELS[1:])
    with pytest.raises(ConnectionError) as caught:
        attack(failing_after(30, logits, fail), IMAGES, labels=labels)
    result = caught.value.attack_result
    assert result.robust_accuracy_range == (0, 0.8) and result.clean_accuracy == 0.8
    with pytest.warns(UserWarning, match="unfinished"):
        assert np.isnan(result.robust_accuracy)


def test_the_optimizers_own_radius_is_adopted():
    optimizer = zo.pretrained("fixed_radius", norm="linf", epsilon=TIGHT["epsilon"])
    result = zo.attack(logits, IMAGES[:1], [(LABELS[0] + 1) % 3], optimizer=optimizer)
    assert (result.norm, result.epsilon) == ("linf", pytest.approx(TIGHT["epsilon"]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda x: run(images=x).images)(IMAGES),
        lambda: jax.jit(lambda shift: run(lambda x: logits(x) + shift).images)(0.0),
        lambda: jax.vmap(lambda x: run(images=x).images)(IMAGES[None]),
    ],
)
def test_inside_a_transformation_it_points_to_ask_and_tell(call):
    with pytest.raises(zo.InputError, match="ask and tell"):
        call()


def test_a_service_that_turns_to_one_label_for_everything_is_not_fooled():
    model = failing_after(5, lambda x: logits(x).argmax(axis=1), lambda x: np.full(len(x), -1))
    assert_inconclusive("original changed", model, epsilon=0.5 * TIGHT["epsilon"], max_queries=400)
