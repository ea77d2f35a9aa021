"""What `attack` finds, counts and reports."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import (
    IMAGES,
    LABELS,
    PIXELS,
    WEIGHTS,
    Recorder,
    assert_fooled,
    logits,
    run,
)


def nearest_l2(image, label):
    scores = logits(image[None])[0]
    return min(
        (scores[label] - scores[rival]) / np.linalg.norm(WEIGHTS[:, label] - WEIGHTS[:, rival])
        for rival in {0, 1, 2} - {label}
    )


def test_default_attacker_comes_near_the_least_l2_distortion():
    result = zo.attack(logits, IMAGES, LABELS, norm="l2", max_queries=1500)
    assert_fooled(result)
    change = (result.images - IMAGES).reshape(5, -1)
    np.testing.assert_allclose(result.distortion, np.linalg.norm(change, axis=1), rtol=1e-4)
    ratios = result.distortion / list(map(nearest_l2, IMAGES, LABELS))
    assert ratios.min() > 0.999 and np.median(ratios) < 1.2


def test_default_attacker_beats_zo_adam_with_8_bit_queries():
    model = Recorder(lambda pixels: logits(pixels / 255))
    learned = zo.attack(model, PIXELS, LABELS, max_queries=900)
    assert_fooled(learned, lambda pixels: pixels / 255)
    assert model.rows.dtype == learned.images.dtype == np.uint8
    assert learned.queries.sum() == len(model.rows)
    levels = np.abs(learned.images.astype(int) - PIXELS).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(learned.distortion, levels / 255, rtol=1e-4)
    assert learned.distortion.sum() < run(model, PIXELS).distortion.sum()


def test_plain_optimizer_is_told_the_papers_loss_from_each_images_own_stream():
    told = []

    def tell(state, values):
        jax.debug.callback(lambda *arrays: told.append(arrays), state, values)
        return state

    offsets = np.float32([[0.0], [0.9]])  # The second point leaves the box.
    fixed = zo.Optimizer(lambda key, x0: x0, lambda x: (x + offsets, x), tell, num_points=2)
    run(logits, IMAGES[:1], LABELS[:1], optimizer=fixed, max_queries=6, seed=3, first_index=7)
    jax.effects_barrier()
    ((x0, values),) = told
    key = jax.random.split(jax.random.fold_in(jax.random.key(3), 7))[0]
    np.testing.assert_allclose(x0, 1e-4 * jax.random.normal(key, (75,)), rtol=1e-5)
    points = np.clip(IMAGES[0].ravel() + x0 + offsets, 0, 1)
    scores = logits(points)
    margins = scores[:, LABELS[0]] - np.delete(scores, LABELS[0], axis=1).max(axis=1)
    expected = np.maximum(margins, 0) + 0.1 * np.abs(points - IMAGES[0].ravel()).sum(axis=1)
    np.testing.assert_allclose(values, expected, rtol=1e-4)


def test_targeted_attack_reaches_the_target_and_skips_its_own_class():
    target = LABELS[0]
    result = run(targets=target, max_queries=1500)
    others = target != LABELS
    assert others.any() and np.array_equal(result.success, others)
    assert np.all(logits(result.images).argmax(axis=1) == target)
    assert set(result.status[~others]) == {"is_target"} and not result.attacked[~others].any()


@pytest.mark.filterwarnings("ignore:The attack failed")
@pytest.mark.parametrize(
    ("budget", "batch_size"), [*itertools.product([8, 25, 26, 90, 400], [None, 1, 8]), (1, None)]
)
def test_queries_equal_the_models_counter_within_the_budget(budget, batch_size):
    model = Recorder()
    result = run(model, IMAGES[:1], LABELS[:1], max_queries=budget, batch_size=batch_size)
    assert result.queries[0] == len(model.rows) <= budget
    assert batch_size is None or {len(batch) for batch in model.batches} == {batch_size}


def test_history_is_the_running_best_of_what_the_model_saw():
    model = Recorder()
    result = run(model, IMAGES[:1], LABELS[:1])
    fooled = logits(model.rows).argmax(axis=1) != LABELS[0]
    seen = np.where(fooled, np.abs(model.rows - IMAGES[0]).sum(axis=(1, 2, 3)), np.inf)
    counts = np.arange(1, len(seen) + 1)
    np.testing.assert_allclose(result.distortion_at(counts)[0], np.minimum.accumulate(seen), 1e-4)
    assert result.distortion_at(0) == np.inf and result.distortion_at(10**6) == result.distortion


def test_stop_at_ends_the_search_in_the_step_that_reaches_it():
    full = run()
    for limit in (math.inf, float(np.median(full.distortion)) * 1.01):
        stopped = run(stop_at=limit)
        for history, spent, full_cost in zip(
            full.history, stopped.queries, full.queries, strict=True
        ):
            reached = history[history[:, 1] <= limit, 0]
            assert 0 < spent - reached[0] <= 21 if len(reached) else spent == full_cost


def test_misclassified_image_is_reported_and_is_no_win():
    labels = LABELS.copy()
    labels[1] = (labels[1] + 1) % 3
    result = run(labels=labels)
    assert result.status.tolist() == ["success", "misclassified", *["success"] * 3]
    assert result.misclassified[1] and not result.success[1] and not result.attacked[1]
    assert (result.queries[1], result.distortion[1], result.predictions[1]) == (
        1,
        np.inf,
        LABELS[1],
    )
    np.testing.assert_array_equal(result.images[1], IMAGES[1])


def test_mostly_misclassified_images_warn_of_the_range():
    with pytest.warns(UserWarning, match="5 of 5 .* preprocess="):
        run(labels=(LABELS + 1) % 3)


def test_success_in_a_batch_alone_is_no_success():
    def stubborn_when_alone(images):
        return logits(images) + (len(images) == 1) * 100 * np.eye(3)[LABELS[0]]

    with pytest.warns(UserWarning, match="asked alone"):
        result = run(stubborn_when_alone, IMAGES[:1], LABELS[:1])
    assert not result.success[0] and result.distortion_at(900) == np.inf
    np.testing.assert_array_equal(result.images, IMAGES[:1])


# Brightens a grey image by these amounts; the boundary is at 0.1.
_SHIFTS = np.float32([0.0, 0.3, 0.11, 0.1005])
_SCRIPTED = zo.Optimizer(
    lambda key, x0: 0 * x0, lambda x: (x[None] + _SHIFTS[:, None], x), lambda x, _: x, num_points=4
)


@pytest.mark.parametrize(
    ("bias", "checks", "shift"), [(0, 1, 0.1005), (0.005, 2, 0.11), (0.1, 3, 0.3)]
)
def test_candidate_that_fails_its_check_gives_way_to_a_safer_one(bias, checks, shift):
    def stricter_when_alone(images):
        lead = 0.6 - images.mean(axis=(1, 2, 3)) + (len(images) == 1) * bias
        return np.stack([lead, 0 * lead], axis=1)

    grey = np.full_like(IMAGES[:1], 0.5)
    result = run(stricter_when_alone, grey, [0], optimizer=_SCRIPTED, max_queries=8)
    np.testing.assert_allclose(result.images, grey + shift, rtol=1e-5)
    assert result.success[0] and result.queries[0] == 1 + 4 + checks
    assert result.distortion == result.distortion_at(8) == pytest.approx(75 * shift, rel=1e-4)


def test_a_data_set_in_parts_gives_the_same_images_and_a_new_seed_others():
    whole = run()
    part = run(logits, IMAGES[3:], LABELS[3:], first_index=3)
    np.testing.assert_array_equal(part.images, whole.images[3:])
    assert not np.array_equal(run(seed=1).images, whole.images)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="misclassified from the start") as caught:
        zo.attack(logits, IMAGES, (LABELS + 1) % 3)
    assert caught[0].filename == __file__


def test_diverged_optimizer_sends_only_valid_images():
    def ask(x):
        return jnp.stack([x, x * jnp.nan, x + jnp.inf, x - 1e9]), x

    model = Recorder()
    broken = zo.Optimizer(lambda key, x0: x0, ask, lambda x, _: x, num_points=4)
    run(model, IMAGES[:1], LABELS[:1], optimizer=broken, max_queries=20)
    assert len(model.rows) > 4 and np.all((model.rows >= 0) & (model.rows <= 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_queries": 0}, "max_queries"),
        ({"max_queries": None}, "max_queries is None"),
        ({"first_index": None}, "first_index is None"),
        ({"seed": None}, "seed is a None"),
        ({"seed": jax.random.key(0)}, "seed is .* whole number"),
        ({"max_queries": 4, "batch_size": 8}, "Raise max_queries"),
        ({"norm": "l0"}, "'l1', 'l2', 'linf'"),
        ({"stop_at": -1}, "stop_at"),
        ({"optimizer": "adam"}, "zo.zo_adam"),
        ({"layout": "CHW"}, "NCHW"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": ([0, 0], [1, 1])}, "one per channel"),
        ({"images": IMAGES * 255}, r"bounds=\(low, high\)"),
        ({"images": PIXELS.astype(int)}, r"bounds=\(low, high\)"),
        ({"images": IMAGES * np.nan}, "NaN"),
        ({"images": IMAGES[:0], "labels": []}, "non-empty"),
        ({"images": [IMAGES[0], IMAGES[1, 1:]]}, "differ in shape"),
        ({"images": np.broadcast_to(np.uint8(0), (5, 9000, 9000, 3))}, "1024 x 1024 x 3"),
        ({"labels": LABELS[:2]}, "5 images"),
        ({"labels": LABELS + 3}, "classes 0 to 2"),
        ({"labels": LABELS - 0.5}, "class indices"),
        ({"labels": ["cat"] * 5}, "class name"),
        ({"labels": np.ones((5, 3))}, "one-hot"),
        ({"targets": 3}, "targets holds class 3"),
        ({"predict": None}, "Give a function"),
        ({"predict": lambda x: logits(x).argmax(axis=1)}, "returns only labels"),
        ({"predict": lambda x: logits(x) * np.nan}, "NaN for image 0"),
        ({"predict": lambda x: logits(x.reshape(4, 75))}, "batch_size="),
        ({"predict": lambda x: logits(x.reshape(1, 75))}, "batch_size="),
        ({"predict": lambda x: x @ np.ones((5, 3))}, "preprocess="),
        ({"predict": lambda x: logits(np.asarray(x)), "compiled": True}, "compiled=False"),
    ],
)
def test_bad_input_names_the_remedy(options, message):
    with pytest.raises(zo.InputError, match=message):
        run(**options)
