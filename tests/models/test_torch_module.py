"""PyTorch modules as victims."""

import copy

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, PIXELS, WEIGHTS, assert_fooled, logits, run
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.model import Model

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def module():
    """`logits` for NCHW images, left in training mode."""
    convolution = torch.nn.Conv2d(3, 3, 5)
    convolution.weight.data = torch.tensor(WEIGHTS.reshape(5, 5, 3, 3)).permute(3, 2, 0, 1)
    convolution.bias.data = torch.tensor(-0.5 * WEIGHTS.sum(axis=0))
    return torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.BatchNorm2d(3), convolution)


def test_torch_module_is_attacked_for_inference_and_left_as_it_was(module):
    result = run(module, PIXELS, preprocess=lambda x: x.transpose(0, 3, 1, 2) / 255)
    assert_fooled(result, lambda pixels: pixels / 255)
    assert module.training and module[0].training and module[1].num_batches_tracked == 0


def test_torch_module_in_another_layout_names_the_option(module):
    with pytest.raises(zo.InputError, match=r"\(1, 5, 5, 3\).*preprocess="):
        run(module)


def test_tensors_go_to_the_function_and_come_back(module):
    module.eval()
    images = torch.tensor(IMAGES, requires_grad=True)
    labels = torch.tensor(logits(IMAGES).argmax(axis=1))
    result = run(lambda x: module(x.permute(0, 3, 1, 2)), images, labels)
    assert isinstance(result.images, torch.Tensor)
    assert_fooled(result)


def test_bfloat16_module_and_structured_outputs(module):
    module.register_forward_hook(lambda _, __, scores: {"loss": None, "logits": scores.flatten(1)})
    predict = adapt(module.to(torch.bfloat16))
    scores = predict(IMAGES.transpose(0, 3, 1, 2))
    np.testing.assert_allclose(scores.astype(np.float32), logits(IMAGES), atol=0.1)


class Linear(torch.nn.Module):
    """`logits` of what `prepare` makes of the batch."""

    def __init__(self, prepare=lambda x: x):
        super().__init__()
        self.prepare, self.weights = prepare, torch.nn.Parameter(torch.tensor(WEIGHTS))

    def forward(self, x):
        return (self.prepare(x).flatten(1) - 0.5) @ self.weights


@pytest.mark.parametrize(
    "prepare",
    [
        lambda x: x / 255 if x.dtype == torch.uint8 else x,
        lambda x: x if x.is_floating_point() else (x // 1 * 1) / 255,
        lambda x: x.div_(255),
        lambda x: (x @ torch.eye(3)) / 255,
    ],
)
@pytest.mark.parametrize("form", [np.asarray, torch.tensor])
def test_bytes_stay_bytes_unless_the_module_needs_floats(prepare, form):
    model = Model(Linear(prepare), form(PIXELS))
    for _ in range(2):
        np.testing.assert_allclose(model(PIXELS), logits(IMAGES), atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_module_that_would_overflow_on_bytes_gets_floats(is_traced):
    module = Linear(lambda x: (x - 128) / 255 + 128 / 255)
    module = torch.jit.trace(module, torch.tensor(IMAGES)) if is_traced else module
    with pytest.warns(UserWarning, match="overflows"):
        np.testing.assert_allclose(Model(module, PIXELS)(PIXELS), logits(IMAGES), atol=1e-4)


def test_tuple_of_a_module_is_guessed_with_a_warning_or_refused():
    module = Linear()
    hook = module.register_forward_hook(lambda _, x, scores: (scores, x[0].flatten(1)))
    with pytest.warns(UserWarning, match="'0' is attacked"):
        assert_fooled(run(module))
    hook.remove()
    module.register_forward_hook(lambda _, x, scores: (x[0].flatten(1), scores))
    with pytest.raises(zo.InputError, match="output="):
        run(module, labels=None)
    assert_fooled(run(module, output=1))


class Restless(torch.nn.Module):
    """Changes itself in every way that it can, even in evaluation mode."""

    def __init__(self):
        super().__init__()
        self.gain, self.is_ready = torch.nn.Parameter(torch.ones(())), False
        for name, tensor in (("count", torch.zeros(())), ("mean", torch.zeros(0)), ("cache", None)):
            self.register_buffer(name, tensor)

    def forward(self, x):
        if not self.is_ready:
            self.cache, self.is_ready = torch.zeros(()), True
            self.register_buffer("late", torch.zeros(()))
        self.count = self.count + 1
        self.mean.resize_(3).copy_(x.mean(dim=(0, 1, 2)))
        self.gain.data.mul_(0.9)
        return x * self.gain + self.count / 100 + self.cache + self.late


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_each_query_meets_the_module_as_it_was_given_and_so_does_the_user():
    observers = torch.ao.quantization
    module = torch.nn.Sequential(
        Restless(), observers.FakeQuantize(), observers.PerChannelMinMaxObserver(), Linear()
    )
    before, model = copy.deepcopy(module), Model(module, IMAGES)
    for images in (IMAGES * 0.1, IMAGES, IMAGES[:1]):
        expected = copy.deepcopy(before)(torch.tensor(images)).detach()
        np.testing.assert_array_equal(model(images), expected)
    torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert module[0].training and not module[0].is_ready


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_trace_of_training_mode_keeps_its_statistics_also_after_an_error():
    traced = torch.jit.trace(torch.nn.BatchNorm1d(4), torch.rand(2, 4), check_trace=False)
    before, adapter = copy.deepcopy(traced.state_dict()), adapt(traced)
    adapter(np.eye(4))
    with pytest.raises(RuntimeError):
        adapter(np.eye(5))
    torch.testing.assert_close(traced.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(zo.InputError, match="lazy"):
        adapt(torch.nn.LazyLinear(3))


def precisions():
    backends = torch.backends
    parts = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul)
    return [part.fp32_precision for part in parts]


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="needs PyTorch 2.9")
@pytest.mark.parametrize("is_newer_way", [False, True])
def test_precision_is_full_during_a_call_and_the_users_afterwards(is_newer_way, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    if is_newer_way:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("medium")
    before, seen = precisions(), []

    def record(x):
        older = torch.backends.cuda.matmul.allow_tf32 or torch.backends.cudnn.allow_tf32
        seen.append((older, set(precisions())))
        return x

    Model(Linear(record), IMAGES)(IMAGES)
    Model(lambda x: logits(record(x)), IMAGES)(IMAGES)
    assert seen == [(False, {"ieee"})] * 2
    assert precisions() == before and before[0] == "tf32" and torch.backends.cudnn.allow_tf32
    assert is_newer_way or torch.get_float32_matmul_precision() == "medium"
