"""ONNX files as victims, with the real runtime."""

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, PIXELS, assert_fooled, logits, run, write_onnx
from tests.models.onnx_files import write_graph
from zo_l2l_jax.models.onnx import OnnxModel


@pytest.mark.parametrize("layout", ["NCHW", "NHWC"])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_onnx_model_takes_either_layout_and_any_float(tmp_path, layout, dtype):
    model = OnnxModel(write_onnx(tmp_path / "m.onnx", layout, dtype=dtype))
    assert (model.batch_size, model.num_classes) == (None, 3)
    for images in (IMAGES, IMAGES.transpose(0, 3, 1, 2)):
        np.testing.assert_allclose(model(images).scores, logits(IMAGES), atol=5e-3)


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


def test_onnx_model_of_signed_bytes_is_attacked_within_their_range(tmp_path):
    path = write_onnx(tmp_path / "m.onnx", dtype=np.int8, mean=-0.5, gain=1 / 255)
    result = run(path, (PIXELS.astype(int) - 128).astype(np.int8))
    assert_fooled(result, lambda pixels: (pixels + 128.0) / 255)


@pytest.mark.parametrize("saving", [{"location": "w" * 200}, {"all_tensors_to_one_file": False}])
def test_files_include_the_external_data(tmp_path, saving):
    path = tmp_path / "m.onnx"
    write_graph(path, {"y": "logits"}, save_as_external_data=True, size_threshold=100, **saving)
    assert sorted(OnnxModel(path).files) == sorted(tmp_path.iterdir()) != [path]


def test_cuda_provider_is_asked_for_full_precision(tmp_path, monkeypatch):
    path, runtime = write_onnx(tmp_path / "m.onnx"), pytest.importorskip("onnxruntime")
    asked, session = [], runtime.InferenceSession(path)
    monkeypatch.setattr(runtime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(
        runtime, "InferenceSession", lambda *_, providers: asked.extend(providers) or session
    )
    OnnxModel(path)
    assert asked == [("CUDAExecutionProvider", {"use_tf32": "0"}), "CPUExecutionProvider"]
