"""PyTorch modules and ONNX files as victims, with the real libraries."""

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, PIXELS, WEIGHTS, assert_fooled, logits, run, write_onnx
from zo_l2l_jax.models import pytorch
from zo_l2l_jax.models.onnx import OnnxModel


@pytest.mark.parametrize("layout", ["NCHW", "NHWC"])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_onnx_model_takes_either_layout_and_any_float(tmp_path, layout, dtype):
    model = OnnxModel(write_onnx(tmp_path / "m.onnx", layout, dtype=dtype))
    assert (model.batch_size, model.num_classes) == (None, 3)
    for images in (IMAGES, IMAGES.transpose(0, 3, 1, 2)):
        np.testing.assert_allclose(model(images), logits(IMAGES), atol=5e-3)


@pytest.mark.parametrize("batch", ["n", 1, 4])
def test_onnx_file_is_attacked_by_its_path(tmp_path, batch):
    result = run(str(write_onnx(tmp_path / "m.onnx", batch=batch)))
    assert_fooled(result)
    assert batch == "n" or np.all(result.queries % batch == 0)


def test_onnx_model_of_bytes_takes_bytes_and_refuses_fractions(tmp_path):
    path = write_onnx(tmp_path / "m.onnx", dtype=np.uint8, mean=127.5, gain=1 / 255)
    assert_fooled(run(path, PIXELS), lambda pixels: pixels / 255)
    with pytest.raises(zo.InputError, match=r"uint8.*preprocess="):
        run(path)


def test_onnx_errors_name_the_cause(tmp_path):
    path = write_onnx(tmp_path / "m.onnx")
    with pytest.raises(zo.InputError, match=r"\(3, 5, 5\).*Resize"):
        run(path, IMAGES[:, 1:])
    with pytest.raises(zo.InputError, match="cannot compile"):
        run(path, compiled=True)
    with pytest.raises(zo.InputError, match="no model file"):
        run(tmp_path / "missing.onnx")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(zo.InputError, match="not a usable ONNX model"):
        run(path)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def module(torch):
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


def test_tensors_go_to_the_function_and_come_back(torch, module):
    module.eval()
    images = torch.tensor(IMAGES, requires_grad=True)
    labels = torch.tensor(logits(IMAGES).argmax(axis=1))
    result = run(lambda x: module(x.permute(0, 3, 1, 2)), images, labels)
    assert isinstance(result.images, torch.Tensor)
    assert_fooled(result)


def test_bfloat16_module_and_structured_outputs(torch, module):
    module.register_forward_hook(lambda _, __, scores: {"loss": None, "logits": scores.flatten(1)})
    predict = pytorch.wrap_module(module.to(torch.bfloat16))
    scores = predict(IMAGES.transpose(0, 3, 1, 2))
    np.testing.assert_allclose(scores.astype(np.float32), logits(IMAGES), atol=0.1)
