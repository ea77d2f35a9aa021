"""A victim as a plain ONNX graph, the yardstick for the speed of an attack."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from zo_l2l_jax.victims.victim import Victim


def to_onnx(victim: Victim) -> tuple[bytes, int]:
    """A model from NCHW "images" in [0, 1] to logits, and its FLOPs an image."""
    nodes: list[Any] = []
    weights: list[Any] = []

    def add(operator: str, *arrays: Any, **attributes: Any) -> None:
        names = [f"weight{len(weights) + index}" for index in range(len(arrays))]
        weights.extend(map(numpy_helper.from_array, map(np.float32, arrays), names))
        source = nodes[-1].output[0] if nodes else "images"
        nodes.append(helper.make_node(operator, [source, *names], [f"x{len(nodes)}"], **attributes))

    height, width, channels = victim.image_shape
    shape, flops = ["batch", channels, height, width], 0
    add("Sub", [victim.mean])
    add("Div", [victim.std])
    for layer in victim.features:
        if layer is None:
            add("MaxPool", kernel_shape=[2, 2], strides=[2, 2])
            height, width = height // 2, width // 2
            continue
        kernel = np.asarray(layer[0].spatial)
        add("Conv", kernel.transpose(3, 2, 0, 1), layer[1])
        add("Relu")
        height, width = height - len(kernel) + 1, width - len(kernel) + 1
        flops += 2 * height * width * kernel.size
    add("Flatten")
    for index, (dense, bias) in enumerate(victim.head):
        kernel = np.asarray(dense)
        if index == 0:  # The victim flattens in HWC order, and ONNX in CHW order.
            kernel = kernel.reshape(height * width, -1, len(bias)).swapaxes(0, 1)
        else:
            add("Relu")
        add("Gemm", kernel.reshape(dense.shape), bias)
        flops += 2 * kernel.size

    inputs = [helper.make_tensor_value_info("images", TensorProto.FLOAT, shape)]
    outputs = [helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.FLOAT, None)]
    graph = helper.make_graph(nodes, "victim", inputs, outputs, weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    return model.SerializeToString(), flops
