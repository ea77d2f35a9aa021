"""An ONNX file as a function from NumPy images to scores."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError

_DTYPES = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(double)": np.float64,
    "tensor(uint8)": np.uint8,
    "tensor(int32)": np.int32,
    "tensor(int64)": np.int64,
}


class OnnxModel:
    """Runs a classifier with ONNX Runtime.

    Batches are given the dtype and the axis order that the file declares. Their
    range is left alone, since a file does not declare one.

    Attributes:
      shape: The shape of one input, with None for axes of any size.
      dtype: The input's dtype.
      batch_size: The only batch size accepted, or None.
      num_classes: The number of scores, or None if the file does not say.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._session = _open_session(Path(path))
        inputs = self._session.get_inputs()
        if len(inputs) != 1 or inputs[0].type not in _DTYPES or len(inputs[0].shape) < 2:
            found = ", ".join(f"{i.name}: {i.type} {i.shape}" for i in inputs)
            raise InputError(f"{path} must take one input, a batch of numbers, but takes {found}.")
        output = _find_scores(self._session.get_outputs(), path)
        self._input_name, self._output_name = inputs[0].name, output.name
        self.dtype = np.dtype(_DTYPES[inputs[0].type])
        sizes = _static_sizes(inputs[0].shape)
        self.batch_size, self.shape = sizes[0], sizes[1:]
        class_axes = [size for size in _static_sizes(output.shape)[1:] if size != 1]
        self.num_classes = class_axes[0] if len(class_axes) == 1 else None

    def __call__(self, images: np.ndarray) -> np.ndarray:
        batch = np.ascontiguousarray(self._arrange(images), self.dtype)
        if self.dtype.kind != "f" and not np.array_equal(batch, self._arrange(images)):
            raise InputError(
                f"The model takes {self.dtype}, which cannot hold these images. Pass "
                f"{self.dtype} images, or convert them with preprocess=."
            )
        return self._session.run([self._output_name], {self._input_name: batch})[0]

    def _arrange(self, images: np.ndarray) -> np.ndarray:
        options = [images]
        if images.ndim == 3:
            options += [images[:, None], images[..., None]]
        if images.ndim == 4:
            options += [images.transpose(0, 3, 1, 2), images.transpose(0, 2, 3, 1)]
            options += [images.squeeze(i) for i in (1, 3) if images.shape[i] == 1]
        options.append(images.reshape(len(images), -1))
        for batch in options:
            if batch.ndim - 1 == len(self.shape) and all(
                wanted in (None, size)
                for wanted, size in zip(self.shape, batch.shape[1:], strict=True)
            ):
                return batch
        raise InputError(
            f"The model takes images of shape {self.shape}, but these have shape "
            f"{images.shape[1:]}. Resize them, or convert them with preprocess=."
        )


def _open_session(path: Path) -> Any:
    try:
        import onnxruntime
    except ImportError:
        raise InputError("ONNX models need ONNX Runtime: pip install 'zo-l2l-jax[onnx]'.") from None
    if not path.is_file():
        raise InputError(f"There is no model file {path}.")
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Its failures arrive as exceptions too.
    # Spinning threads would take the cores from the optimizer between queries.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if hasattr(os, "sched_getaffinity"):
        options.intra_op_num_threads = len(os.sched_getaffinity(0))
    providers = [
        name
        for name in ("CUDAExecutionProvider", "CPUExecutionProvider")
        if name in onnxruntime.get_available_providers()
    ]
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # Its exception types share no other base.
        reason = " ".join(str(error).split())
        raise InputError(f"{path} is not a usable ONNX model: {reason}") from error


def _find_scores(outputs: list[Any], path: str | os.PathLike[str]) -> Any:
    for output in outputs:
        is_float = np.dtype(_DTYPES.get(output.type, int)).kind == "f"
        if is_float and len(output.shape) != 1:  # No axes at all means undeclared.
            return output
    raise InputError(
        f"{path} returns no float scores of shape (batch, classes). Export it with "
        "its logits or probabilities as a tensor (in skl2onnx, zipmap=False)."
    )


def _static_sizes(shape: list[int | str | None]) -> tuple[int | None, ...]:
    return tuple(size if isinstance(size, int) and size > 0 else None for size in shape)
