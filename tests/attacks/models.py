"""A linear classifier, whose nearest adversarial images are known exactly.

Tests share its shapes and one optimizer, so that they share compiled steps too.
"""

import numpy as np
import pytest

import zo_l2l_jax as zo

SHAPE = (5, 5, 3)
ADAM = zo.zo_adam(0.01)
_RNG = np.random.default_rng(0)
WEIGHTS = _RNG.standard_normal((75, 3)).astype(np.float32)
PIXELS = _RNG.integers(80, 176, (5, *SHAPE), dtype=np.uint8)
IMAGES = PIXELS / np.float32(255)


def logits(images):
    """Works on NumPy and JAX arrays."""
    return (images.reshape(len(images), -1) - 0.5) @ WEIGHTS


LABELS = logits(IMAGES).argmax(axis=1)


def softmax(scores):
    powers = np.exp(scores - scores.max(axis=1, keepdims=True))
    return powers / powers.sum(axis=1, keepdims=True)


def run(predict=logits, images=IMAGES, labels=LABELS, **options):
    return zo.attack(predict, images, labels, **{"optimizer": ADAM, "max_queries": 900, **options})


def assert_fooled(result, to_unit_nhwc=lambda images: images):
    assert result.success.all()
    assert np.all(logits(to_unit_nhwc(np.asarray(result.images))).argmax(axis=1) != result.labels)


class Recorder:
    """A model that keeps every batch it is given."""

    def __init__(self, predict=logits):
        self.predict, self.batches = predict, []

    def __call__(self, images):
        self.batches.append(images.copy())
        return self.predict(images)

    @property
    def rows(self):
        return np.concatenate(self.batches)


def write_onnx(path, layout="NCHW", batch="n", dtype=np.float32, mean=0.5, gain=1.0, sizes=None):
    """Saves `logits` for inputs whose mid-grey is `mean` and whose range is `1 / gain`."""
    pytest.importorskip("onnxruntime")
    onnx = pytest.importorskip("onnx")
    helper = onnx.helper
    order = (2, 0, 1) if layout == "NCHW" else (0, 1, 2)
    weights = (gain * WEIGHTS.reshape(*SHAPE, 3)).transpose(*order, 3).reshape(75, 3)
    constants = {"mean": np.float32(mean), "weights": weights.astype(np.float32)}
    nodes = [
        helper.make_node("Cast", ["x"], ["floats"], to=onnx.TensorProto.FLOAT),
        helper.make_node("Sub", ["floats", "mean"], ["centred"]),
        helper.make_node("Flatten", ["centred"], ["flat"]),
        helper.make_node("MatMul", ["flat", "weights"], ["scores"]),
        helper.make_node("ArgMax", ["scores"], ["label"], axis=1, keepdims=0),
    ]
    element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    graph = helper.make_graph(
        nodes,
        "linear",
        [
            helper.make_tensor_value_info(
                "x", element, [batch, *(sizes or np.take(SHAPE, order).tolist())]
            )
        ],
        [
            helper.make_tensor_value_info("label", onnx.TensorProto.INT64, [batch]),
            helper.make_tensor_value_info("scores", onnx.TensorProto.FLOAT, [batch, 3]),
        ],
        [onnx.numpy_helper.from_array(np.asarray(v), name) for name, v in constants.items()],
    )
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return path
