"""An ONNX file as a function from NumPy images to scores or labels."""

import mmap
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.outputs import Decided, Output, OutputChoice
from zo_l2l_jax.models.tasks import REGRESSION

_DTYPES = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(double)": "float64",
    **{f"tensor({u}int{bits})": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}
_COLUMN_DTYPES = {**_DTYPES, "tensor(string)": "object", "tensor(bool)": "bool"}
_SCORE_TYPES = ("tensor(float)", "tensor(float16)", "tensor(double)")
_QUANTIZED_SCORE_TYPES = ("tensor(int8)", "tensor(uint8)", "tensor(int16)", "tensor(uint16)")
# A tensor's external_data entry with the key "location", and its value's length, in protobuf.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")
# A node's op_type, likewise.
_REGRESSOR = re.compile(rb"\x22(\x0fLinear|\x0cSVM|\x15TreeEnsemble)Regressor")
_REGRESSOR_OUTPUT = "variable"  # What skl2onnx and onnxmltools call any regressor's.


class OnnxModel(Adapter):
    """Runs a classifier with ONNX Runtime.

    Batches are given the dtype and the axis order that the file declares. Their
    range is left alone, since a file does not declare one.

    Attributes:
      columns: the dtype of each input, if the file has one for each column of a table.
      has_text_classes: whether it names its classes by strings.
    """

    can_compile = takes_tensors = False

    def __init__(self, path: str | os.PathLike[str], output: str | int | None = None) -> None:
        self._session = _open_session(Path(path))
        inputs = self._session.get_inputs()
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            self.files = [Path(path), *_external_data(raw, Path(path).parent)]
            has_regressor = _REGRESSOR.search(raw) is not None
        self.columns = {
            i.name: _COLUMN_DTYPES.get(i.type) for i in inputs if i.shape[1:] in ([], [1])
        }
        if 1 < len(inputs) == len(self.columns) and all(self.columns.values()):
            self.batch_size = _static_sizes([*inputs[0].shape, None])[0]
        elif len(inputs) == 1 and inputs[0].type in _DTYPES and len(inputs[0].shape) > 1:
            self._input_name, self.dtype = inputs[0].name, np.dtype(_DTYPES[inputs[0].type])
            sizes = _static_sizes(inputs[0].shape)
            self.batch_size, self.shape, self.columns = sizes[0], sizes[1:], {}
        else:
            found = ", ".join(f"{i.name}: {i.type} {i.shape}" for i in inputs)
            raise InputError(
                f"{path} must take one input, a batch of numbers, or one for each column of a "
                f"table, but takes {found}."
            )

        self._naming = _naming_outputs(self._session.get_outputs()) if output is None else {}
        self._named_by = None
        self._matches: dict[tuple[Any, ...], dict[str, Any]] = {}
        types = {each.name: each.type for each in self._session.get_outputs()}
        self.has_text_classes = any("string" in types[name] for name in self._naming.values())
        forms = _describe(self._session.get_outputs(), self.batch_size)
        if output is None and not any(form.is_float for form in forms.values()):
            if not self._naming:
                raise InputError(
                    f"{path} returns neither scores of shape (batch, classes) nor labels. Export "
                    "a classifier that gives each input one class: none that is multi-label."
                )
            self._named_by = self._naming.get("scores") or self._naming["labels"]
            self.choice = OutputChoice(None)
            return
        self.choice = OutputChoice(output, may_guess=True)
        class_axes = [size for size in forms[self.choice.choose(forms)].axes if size != 1]
        # Some classifiers have a regressor inside, and end in a label or a row of scores.
        is_quantity = self.choice.name == _REGRESSOR_OUTPUT or (has_regressor and not class_axes)
        if is_quantity and not self.choice.decision and forms[str(self.choice.name)].is_float:
            self.task = REGRESSION
        self.num_classes = class_axes[0] if len(class_axes) == 1 else None if class_axes else 2

    @property
    def gives_only_labels(self) -> bool:
        return self.choice.name is None and "scores" not in self._naming

    def match_columns(self, names: Iterable[Any]) -> dict[str, Any]:
        """The column that each input takes, for those that have one among `names`.

        Exporters replace the spaces and punctuation in a column's name, so that may differ.
        """
        names, matches = list(names), dict[str, Any]()
        for spelling in (str, _as_identifier, _as_words, lambda name: _as_words(name).casefold()):
            free = [name for name in names if name not in matches.values()]
            for each in (each for each in self.columns if each not in matches):
                fitting = [name for name in free if spelling(name) == spelling(each) != ""]
                if len(fitting) > 1 or (fitting and fitting[0] in matches.values()):
                    raise InputError(
                        f"It is unclear whether the model's input {each!r} takes the column "
                        f"{' or '.join(map(repr, fitting))}. Name the columns exactly as its "
                        f"inputs: {', '.join(self.columns):.300}."
                    )
                if fitting:
                    matches[each] = fitting[0]
        return matches

    def prefer(self, feedback: str) -> None:
        self._named_by = self._naming.get(feedback, None if self.choice.name else self._named_by)

    def __call__(self, images: Any, num_rows: int | None = None) -> Any:
        feeds = self._by_column(images) if self.columns else self._as_batch(np.asarray(images))
        if self._named_by is None:
            names = list(
                filter(None, [self.choice.name, self.choice.decision, *self.choice.rivals])
            )
            values = self._session.run(names, feeds)
            return self.choice.pick(dict(zip(names, values, strict=True)), len(images))
        labels = self._naming.get("labels")
        if self._named_by == labels:
            return Decided(None, *self._session.run([labels], feeds))
        if labels is None:
            return self._session.run([self._named_by], feeds)[0]
        return Decided(*self._session.run([self._named_by, labels], feeds))

    def _by_column(self, frame: Any) -> dict[str, np.ndarray]:
        names = tuple(getattr(frame, "columns", ()))
        if names not in self._matches:
            self._matches[names] = self.match_columns(names)
        feeds = {}
        for each in self._session.get_inputs():
            if each.name not in self._matches[names]:
                raise InputError(
                    f"The model takes a table with the columns {', '.join(self.columns)}, and "
                    f"this has no {each.name!r}. Name the columns so."
                )
            cells = _as_input(frame[self._matches[names][each.name]], str(self.columns[each.name]))
            feeds[each.name] = cells.reshape((-1, 1)[: len(each.shape) or 2])
        return feeds

    def _as_batch(self, images: np.ndarray) -> dict[str, np.ndarray]:
        batch = np.ascontiguousarray(self._arrange(images), self.dtype)
        if self.dtype.kind != "f" and not np.array_equal(batch, self._arrange(images)):
            raise InputError(
                f"The model takes {self.dtype}, which cannot hold these values. Pass "
                f"them as {self.dtype}, or convert them with preprocess=."
            )
        return {self._input_name: batch}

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
        are_rows = images.ndim == 2 and len(self.shape) == 1
        raise InputError(
            f"The model takes inputs of shape {self.shape}, but these have shape "
            f"{images.shape[1:]}. {'Give it its own columns' if are_rows else 'Resize them'}, or "
            "convert them with preprocess=."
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
    providers: list[Any] = ["CPUExecutionProvider"]
    if "CUDAExecutionProvider" in onnxruntime.get_available_providers():
        # TF32, its default, rounds away the differences between nearby queries.
        providers.insert(0, ("CUDAExecutionProvider", {"use_tf32": "0"}))
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # Its exception types share no other base.
        reason = " ".join(str(error).split())
        raise InputError(f"{path} is not a usable ONNX model: {reason}") from error


def _describe(outputs: list[Any], batch_size: int | None) -> dict[str, Output]:
    """Short integers count as scores in a file that returns no floats."""
    has_floats = any(output.type in _SCORE_TYPES for output in outputs)
    forms = {}
    for output in outputs:
        sizes = _static_sizes(output.shape)
        if not sizes:  # No axes at all means undeclared.
            sizes = (None, None)
        elif len(sizes) == 1 and batch_size == 1 and sizes[0] != 1:  # The batch was squeezed away.
            sizes = (1, *sizes)
        elif len(sizes) == 1 and batch_size is None and sizes[0] is not None:
            sizes = (None, None)
        is_quantized = output.type in _QUANTIZED_SCORE_TYPES and len(sizes) > 1 and not has_floats
        forms[output.name] = Output(sizes[1:], output.type in _SCORE_TYPES or is_quantized)
    return forms


def _naming_outputs(outputs: list[Any]) -> dict[str, str]:
    """The outputs that name classes: the "labels", and "scores" by class, as from a ZipMap."""
    found = {}
    for output in reversed(outputs):
        if output.type.startswith("seq(map("):
            found["scores"] = output.name
        elif re.search("int|string|bool", output.type) and output.shape[1:] in ([], [1]):
            found["labels"] = output.name
    return found


def _as_input(cells: Any, dtype: str) -> np.ndarray:
    """Takes a column of a DataFrame. An empty cell of text is the empty string to ONNX."""
    if dtype == "object":
        return cells.astype(object).where(cells.notna(), "").astype(str).to_numpy(object)
    if "float" in dtype:
        return cells.to_numpy(dtype, na_value=np.nan)
    if cells.isna().any():
        raise InputError(f"The model takes {cells.name!r} as {dtype}. Fill its empty cells.")
    values = np.asarray(cells.to_numpy()).astype(dtype)
    if not np.array_equal(values, cells.to_numpy()):
        raise InputError(
            f"The model takes {cells.name!r} as {dtype}, which cannot hold all of its values. Give "
            "the column that dtype."
        )
    return values


def _as_identifier(name: Any) -> str:
    """As skl2onnx names an input."""
    return re.sub(r"^(?=[0-9])", "_", re.sub(r"[^\w+]", "_", str(name)))


def _as_words(name: Any) -> str:
    """Its letters and digits, in any script."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", str(name))).strip("_")


def _external_data(content: mmap.mmap, folder: Path) -> list[Path]:
    """The files that hold the model's tensors. ONNX Runtime does not tell, so the bytes do."""
    names = set()
    for end, varint in [(match.end(), match[1]) for match in _LOCATION.finditer(content)]:
        length = sum((byte & 127) << 7 * place for place, byte in enumerate(varint))
        names.add(content[end : end + length].decode(errors="replace"))
    return [folder / name for name in sorted(names) if os.path.isfile(folder / name)]


def _static_sizes(shape: list[int | str | None]) -> tuple[int | None, ...]:
    return tuple(size if isinstance(size, int) and size > 0 else None for size in shape)
