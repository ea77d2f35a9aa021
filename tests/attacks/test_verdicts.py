"""Verdicts within a radius, on models that mislead, and after an interruption."""

import itertools
import warnings

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, PIXELS, WEIGHTS, Recorder, logits, run, softmax

DUALS = {"l1": np.inf, "l2": 2, "linf": 1}


def nearest(norm):
    """Each image's distance to the linear model's nearest boundary, were there no box."""
    scores = logits(IMAGES)
    return np.array(
        [
            min(
                (row[label] - row[rival])
                / np.linalg.norm(WEIGHTS[:, label] - WEIGHTS[:, rival], DUALS[norm])
                for rival in {0, 1, 2} - {label}
            )
            for row, label in zip(scores, LABELS, strict=True)
        ]
    )


def test_the_attacker_nears_the_least_linf_distortion():
    result = zo.attack(logits, IMAGES, LABELS, norm="linf", max_queries=1500)
    np.testing.assert_allclose(result.distortion, abs(result.images - IMAGES).max((1, 2, 3)), 1e-4)
    ratios = result.distortion / nearest("linf")
    assert ratios.min() > 0.999 and np.median(ratios) < 1.2


@pytest.mark.parametrize(("norm", "order"), [("l2", 2), ("linf", np.inf)])
def test_success_counts_only_within_epsilon_and_ends_the_search(norm, order):
    distances = nearest(norm)
    low, high = max(itertools.pairwise(np.sort(distances)), key=lambda pair: pair[1] / pair[0])
    epsilon = 0.99 * high
    labels = np.where(distances == distances.max(), (LABELS + 1) % 3, LABELS)
    result = run(labels=labels, norm=norm, epsilon=epsilon)
    np.testing.assert_array_equal(result.success, distances <= low)
    assert np.linalg.norm((result.images - IMAGES).reshape(5, -1), order, 1).max() <= epsilon + 1e-6
    assert result.queries[result.success].max() < 800 and result.distortion_at(900).min() <= epsilon
    assert result.clean_accuracy == 0.8
    assert result.robust_accuracy == pytest.approx(0.8 - np.mean(distances <= low))


@pytest.mark.parametrize(
    ("epsilon", "message"),
    [(0, "above 0"), (np.nan, "above 0"), ("4/255", "above 0"), (4, "4/255"), (1e-3, "1/255")],
)
def test_a_radius_that_decides_the_verdict_is_refused(epsilon, message):
    with pytest.raises(zo.InputError, match=message):
        run(images=PIXELS, norm="linf", epsilon=epsilon)


@pytest.mark.parametrize("options", [{}, {"stop_at": np.inf}, {"optimizer": None}])
@pytest.mark.parametrize("images", [IMAGES, PIXELS], ids=["float", "8-bit"])
def test_a_random_model_is_named_and_its_successes_hold(images, options):
    random, scale = np.random.default_rng(0), 255 if images is PIXELS else 1
    model = Recorder(lambda x: logits(x / scale) + 0.01 * random.normal(size=(len(x), 3)))
    with pytest.warns(UserWarning, match="model is random"):
        result = run(model, images, **options)
    assert result.queries.sum() == len(model.rows) and result.queries.max() <= 900
    holds = np.mean([model(result.images).argmax(1) != LABELS for _ in range(200)], axis=0)
    assert result.success.sum() >= 4 and holds[result.success].min() > 0.7


def test_a_model_that_depends_on_its_batch_is_not_called_random():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(lambda x: logits(x) + 0.1 * len(x)).success.all()


@pytest.mark.parametrize("top", [slice(None), slice(None, None, -1), slice(None, 0, -1)])
def test_sorted_scores_do_not_pass_for_robustness(top):
    with pytest.warns(UserWarning, match="always came sorted"):
        run(lambda x: np.sort(softmax(logits(x)), axis=1)[:, top], IMAGES[:1], None)


@pytest.mark.filterwarnings("error")
def test_a_robust_model_with_two_classes_is_not_called_sorted():
    assert not run(lambda x: logits(x)[:, :2] + np.float32([1e3, 0]), labels=None).success.any()


@pytest.mark.parametrize("trouble", [ConnectionError("quota"), KeyboardInterrupt()])
def test_an_exception_carries_the_finished_images(trouble):
    whole = run()

    def predict(images):
        if len(model.rows) > whole.queries[:2].sum() + 100:
            raise trouble
        return logits(images)

    with pytest.raises(type(trouble)) as caught:
        run(model := Recorder(predict))
    result = caught.value.attack_result
    assert result.status.tolist() == ["success"] * 2 + ["unfinished"] * 3
    np.testing.assert_array_equal(result.images, [*whole.images[:2], *IMAGES[2:]])
    assert result.queries.sum() == len(model.rows) and result.clean_accuracy == 1


def test_a_dataset_or_a_loader_gives_the_same_result_as_its_tensors():
    torch = pytest.importorskip("torch")
    data = torch.utils.data
    dataset = data.TensorDataset(torch.tensor(IMAGES), torch.tensor(LABELS))
    named = [{"image": image, "label": label} for image, label in dataset]
    for source in (dataset, data.DataLoader(dataset, 2), data.DataLoader(named, 3)):
        result = run(lambda x: logits(x.numpy()), source, None)
        assert isinstance(result.images, torch.Tensor)
        np.testing.assert_array_equal(result.images, run().images)
    with pytest.raises(zo.InputError, match="shuffles"):
        run(images=data.DataLoader(dataset, shuffle=True))
