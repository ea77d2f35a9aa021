"""PyTorch's tensors, seen as NumPy, and its precision.

A user who holds a tensor or a module has imported torch already, so nothing
here imports it for anyone else.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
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


def to_float_tensor(array: Any, like: Any) -> Any:
    """Like `to_tensor`, but float32 if `like` holds integers."""
    return to_tensor(array, like if like.is_floating_point() else like.new_zeros(()).float())


def vjp(function: Callable[[Any], Any], tensor: Any) -> tuple[np.ndarray, Callable[[Any], Any]]:
    """A function's answer, and its backward pass on NumPy arrays. No weight gets a gradient."""
    import torch

    with torch.inference_mode(False), torch.enable_grad():
        tensor = tensor.clone().requires_grad_()
        answer = function(tensor.clone())  # A model may work on its input in place.

    def backward(slopes: np.ndarray) -> np.ndarray:
        return to_numpy(torch.autograd.grad(answer, tensor, to_tensor(slopes, like=answer))[0])

    return to_numpy(answer), backward


@contextlib.contextmanager
def full_torch_precision() -> Iterator[None]:
    """Turns off TF32 and bfloat16 products, which cuDNN uses by default, and then restores them."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as restore:
        if torch is not None:
            _raise_precision(torch, restore)
        yield


def _raise_precision(torch: Any, restore: contextlib.ExitStack) -> None:
    """PyTorch 2.9 added a setting for each operation. It must agree with the two older ones."""
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    operations = []
    if hasattr(cudnn, "conv"):
        matmul = torch.backends.cuda.matmul
        operations = [matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    for operation in operations:
        restore.callback(_restore_precision, operation, operation.fp32_precision)
    # Reading an older setting fails if the user has set the newer ones.
    with contextlib.suppress(RuntimeError):
        restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    with contextlib.suppress(RuntimeError):
        restore.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
        cudnn.allow_tf32 = False
    for operation in operations:
        operation.fp32_precision = "ieee"


def _restore_precision(operation: Any, precision: str) -> None:
    operation.fp32_precision = "none"  # What was inherited from a general setting stays so.
    if operation.fp32_precision != precision:
        operation.fp32_precision = precision
