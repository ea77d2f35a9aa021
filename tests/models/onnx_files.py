"""Small ONNX graphs around the linear classifier of the attack's tests."""

import numpy as np
import pytest

from tests.attacks.models import WEIGHTS


def write_graph(path, outputs, *, batch="n", weights=WEIGHTS, **saving):
    """`outputs` maps names to what they hold: "features", "logits", "squeezed", and so on."""
    pytest.importorskip("onnxruntime")
    onnx = pytest.importorskip("onnx")
    node, value = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    constants = {"half": 0.5, "weights": weights, "difference": weights[:, 1] - weights[:, 0]}
    nodes = [
        node("Flatten", ["x"], ["_features"]),
        node("Sub", ["_features", "half"], ["_centred"]),
        node("MatMul", ["_centred", "weights"], ["_logits"]),
        node("Softmax", ["_logits"], ["_softmax"]),
        node("Squeeze", ["_logits"], ["_squeezed"]),
        node("MatMul", ["_centred", "difference"], ["_logit"]),
        node("Sigmoid", ["_logit"], ["_sigmoid"]),
        *(node("Identity", [f"_{content}"], [name]) for name, content in outputs.items()),
    ]
    shapes = {"features": [batch, 75], "centred": [batch, 75], "logit": [batch], "sigmoid": [batch]}
    shapes |= {"logits": [batch, 3], "softmax": [batch, 3], "squeezed": [3] if batch == 1 else None}
    graph = onnx.helper.make_graph(
        nodes,
        "linear",
        [value("x", onnx.TensorProto.FLOAT, [batch, 5, 5, 3])],
        [value(name, onnx.TensorProto.FLOAT, shapes[content]) for name, content in outputs.items()],
        [onnx.numpy_helper.from_array(np.asarray(v, "f4"), name) for name, v in constants.items()],
    )
    opsets = [onnx.helper.make_opsetid("", 17)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path, **saving)
    return path
