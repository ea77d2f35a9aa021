"""PyTorch models and tensors, seen as NumPy.

A user who holds a tensor or a module has imported torch already, so nothing
here imports it for anyone else.
"""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_module(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def to_numpy(value: Any) -> np.ndarray:
    """Like `np.asarray`, but also for tensors with gradients or on a GPU."""
    if not is_tensor(value):
        return np.asarray(value)
    import ml_dtypes
    import torch

    if value.dtype == torch.bfloat16:
        return value.detach().float().cpu().numpy().astype(ml_dtypes.bfloat16)
    return value.detach().cpu().numpy()


def to_tensor(array: Any, like: Any) -> Any:
    """Returns a tensor with the dtype and device of the tensor `like`."""
    import torch

    if not is_tensor(array):
        # Both ways copy: torch refuses bfloat16, read-only and reversed arrays.
        dtype = np.float32 if like.dtype == torch.bfloat16 else None
        array = torch.from_numpy(np.array(array, dtype, order="C"))
    return array.to(device=like.device, dtype=like.dtype)


def wrap_module(module: Any) -> Callable[[Any], np.ndarray]:
    """Returns a function that runs `module` for inference on a batch.

    The batch takes the dtype and device of the module's weights, and keeps its
    layout and range.
    """
    import torch

    tensors = itertools.chain(module.parameters(), module.buffers())
    weight = next((t for t in tensors if t.is_floating_point()), torch.zeros(()))

    def predict(images: Any) -> np.ndarray:
        with torch.no_grad(), _evaluation_mode(module):
            output = module(to_tensor(images, like=weight))
        if isinstance(output, Mapping) and "logits" in output:
            output = output["logits"]
        return to_numpy(output[0] if isinstance(output, tuple | list) else output)

    return predict


@contextlib.contextmanager
def _evaluation_mode(module: Any) -> Iterator[None]:
    """Stops dropout, and keeps the queries out of batch norm's statistics."""
    # Frozen TorchScript has no such flag, and an exported program refuses eval().
    training = [m for m in module.modules() if getattr(m, "training", False)]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True
