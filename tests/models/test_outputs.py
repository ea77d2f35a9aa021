"""The scores are found in whatever a model returns, or the model is refused."""

import collections
import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, Recorder, assert_fooled, logits, run, softmax
from tests.models.onnx_files import write_graph
from zo_l2l_jax.models.model import Model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Pair = collections.namedtuple("Pair", ["embedding", "y"])


@dataclasses.dataclass
class Answer:
    loss: None
    hidden_states: tuple
    logits: np.ndarray


def flat(images):
    return images.reshape(len(images), -1)


def assert_reads_logits(model, **options):
    model = Model(model, IMAGES, **options)
    for size in (1, 2, 3, 1):
        answers = model(IMAGES[:size])
        np.testing.assert_allclose(
            model.reader.format.scores(answers, 0), logits(IMAGES[:size]), atol=1e-5
        )


@pytest.mark.parametrize(
    "predict",
    [
        lambda x: {"features": flat(x), "logits": logits(x)},
        lambda x: {"probs": softmax(logits(x)), "aux_logits": -logits(x), "logits": logits(x)},
        lambda x: {"label": logits(x).argmax(axis=1), "y": logits(x), "model": "v2"},
        lambda x: {"head": {"logits": logits(x)}, "other": flat(x)},
        lambda x: {"predictions": logits(x).tolist()},
        lambda x: Answer(None, (flat(x), x), logits(x)),
        lambda x: types.SimpleNamespace(logits=logits(x)),
        lambda x: Pair(flat(x), logits(x)),
        lambda x: (logits(x).mean(), x, logits(x)),
        lambda x: [logits(x)],
        lambda x: logits(x).tolist(),
        lambda x: [logits(image[None]) for image in x],
        lambda x: logits(x).squeeze(),
    ],
)
def test_scores_are_found_in_any_container(predict):
    assert_reads_logits(predict)


def test_a_compiled_function_may_return_a_dict():
    assert_fooled(run(lambda x: {"features": flat(x), "logits": logits(x)}, jnp.asarray(IMAGES)))


def test_an_unclear_choice_is_refused_with_the_list_and_then_made_by_output():
    def predict(x):
        return {"colour": -logits(x), "shape": logits(x)}

    with pytest.raises(zo.InputError, match=r"'colour' \(n, 3\), 'shape' \(n, 3\)\. Set output="):
        run(predict)
    with pytest.raises(zo.InputError, match=r"no output 'size'.*'colour'"):
        run(predict, output="size")
    for output in ("shape", 1, "1", -1):
        assert_reads_logits(predict, output=output)
    assert_fooled(run(lambda x: (flat(x), logits(x)), output=1))


def test_a_changing_number_of_scores_is_refused():
    with pytest.raises(zo.InputError, match="number of scores"):
        run(lambda x: logits(x)[0] if len(x) == 1 else logits(x)[:, 0])


@pytest.mark.parametrize(
    "outputs",
    [
        {"features": "features", "logits": "logits"},
        {"embedding": "centred", "output": "logits"},
        {"probabilities": "softmax", "logits": "logits"},
        {"y": "squeezed"},
    ],
)
@pytest.mark.parametrize("batch", ["n", 1])
def test_onnx_output_is_chosen_by_its_name(tmp_path, outputs, batch):
    assert_reads_logits(write_graph(tmp_path / "m.onnx", outputs, batch=batch))


def test_first_of_unnamed_outputs_is_taken_with_a_warning_unless_it_is_activations(tmp_path):
    path = write_graph(tmp_path / "m.onnx", {"a": "logits", "b": "features"})
    with pytest.warns(UserWarning, match="'a' is attacked"):
        assert_reads_logits(path)
    write_graph(path, {"a": "features", "b": "logits"})
    with pytest.raises(zo.InputError, match=r"'a' \(n, 75\), 'b' \(n, 3\)"):
        run(path, labels=None)
    assert_reads_logits(path, output="b")


def logit(images):
    return logits(images)[:, 1] - logits(images)[:, 0]


def sigmoid(images):
    return jax.nn.sigmoid(logit(images))[:, None]


@pytest.mark.parametrize("predict", [logit, sigmoid, lambda x: logit(x).squeeze()])
@pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
def test_one_number_an_image_is_attacked_at_its_own_threshold(predict, form):
    result = run(predict, form(IMAGES), None)
    np.testing.assert_array_equal(result.labels, logit(IMAGES) > 0)
    assert result.success.all() and np.all((logit(result.images) > 0) != result.labels)


def test_a_logit_that_starts_like_a_probability_is_found_out_within_the_budget():
    def shifted(images):
        return logit(images) - logit(IMAGES[:1]) + 0.7

    model = Recorder(shifted)
    result = run(model, IMAGES[:1], [1], norm="linf", epsilon=0.1)
    assert result.success[0] and shifted(result.images) < 0
    assert result.queries[0] == len(model.rows)


def test_a_number_that_tells_nothing_is_not_guessed_in_silence():
    def faint(images):
        return 0.3 + logit(images) / 1000

    with pytest.warns(UserWarning, match="single_score="):
        assert run(faint, labels=None, max_queries=50).labels[0] == 0
    assert run(faint, labels=None, max_queries=50, single_score="logit").labels[0] == 1
    with pytest.raises(zo.InputError, match="single_score='logit'"):
        run(logit, labels=None, single_score="probability")
    with pytest.raises(zo.InputError, match="single_score is 'odds'"):
        run(logit, single_score="odds")
