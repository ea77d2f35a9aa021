"""Loads a classifier of the transformers library."""

import contextlib
import importlib.metadata
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import transformers
from PIL import Image

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.hub.classifier import HubClassifier, Preparation
from zo_l2l_jax.models.hub.files import ModelFiles

# With these a config could name code, kernels or weights from elsewhere.
_UNSAFE_ENDINGS = (
    "auto_map",
    "_implementation",
    "_implementation_internal",
    "transformers_weights",
)


def load(files: ModelFiles) -> HubClassifier:
    if files.config.get("model_type") not in transformers.CONFIG_MAPPING:
        raise InputError(
            f"The installed transformers has no model of type {files.config.get('model_type')!r}, "
            f"and code that comes with {files.name} is never run. Upgrade transformers, or load "
            "the model yourself and pass the module."
        )
    if (files.folder / "adapter_config.json").exists():  # It would load weights from elsewhere.
        raise InputError(f"{files.name} holds an adapter. Merge it into the model, and save that.")
    with _quietly():
        config = transformers.AutoConfig.for_model(**_without_unsafe_keys(files.config))
        network, loading = transformers.AutoModelForImageClassification.from_pretrained(
            files.folder,
            config=config,
            dtype=torch.float32,
            use_safetensors=True,
            trust_remote_code=False,
            output_loading_info=True,
        )
        # The Pillow backend needs no torchvision, and is what most models were evaluated with.
        processor = transformers.AutoImageProcessor.from_pretrained(
            files.folder, backend="pil", trust_remote_code=False
        )
    if missing := [key for key in loading["missing_keys"] if "num_batches_tracked" not in key]:
        raise InputError(
            f"{files.name} has no weights for {min(missing)}, so its answers would be random. "
            "Give a model that was trained to classify images."
        )
    names = [str(name) for _, name in sorted(config.id2label.items())]
    are_placeholders = names == [f"LABEL_{i}" for i in range(len(names))]
    preparation = _measure(processor, getattr(config, "num_channels", 3), files.name)
    names = [] if are_placeholders else names
    return HubClassifier(network, preparation, files.paths, names, _wordnet_ids(names))


def _wordnet_ids(names: list[str]) -> list[str]:
    """ImageNet's folders are named by these. The config lacks them, but timm has the list."""
    if len(names) == 1000 and names[0].startswith("tench") and "toilet tissue" in names[-1]:
        with contextlib.suppress(ImportError, OSError):
            timm = importlib.metadata.distribution("timm")
            return timm.locate_file("timm/data/_info/imagenet_synsets.txt").read_text().split()
    return []


def _without_unsafe_keys(config: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_unsafe_keys(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.endswith(_UNSAFE_ENDINGS)
    }


def _measure(processor: Any, channels: int, name: str) -> Preparation:
    """Finds the normalisation from what the processor makes of plain colours.

    Processors differ too much to read it from their fields: some swap red and blue, and some
    divide twice. Undoing it then gives the pixels as the processor resized and cropped them.
    """

    def process(picture: Image.Image) -> np.ndarray:
        pixels = np.atleast_3d(np.asarray(picture))
        batch = processor(pixels, input_data_format="channels_last", return_tensors="np")
        return batch["pixel_values"][0].transpose(1, 2, 0).astype(np.float64)

    def plain(colour: np.ndarray, width: int = 64) -> np.ndarray:
        pixels = np.full((64, width, channels), colour, np.uint8)
        return process(Image.fromarray(pixels.squeeze()))

    black = plain(np.zeros(channels))
    centre = black.shape[0] // 2, black.shape[1] // 2
    offset = black[centre]
    matrix = np.array([plain(255 * colour)[centre] - offset for colour in np.eye(channels)])
    grey = plain(np.full(channels, 51), width=96)
    if grey.shape != black.shape or not np.allclose(
        grey[centre], offset + 0.2 * matrix.sum(axis=0), atol=1e-3 * abs(matrix).max()
    ):
        raise InputError(
            f"The image processor of {name} has no fixed size and normalisation. Load the model "
            "yourself, and pass the module with preprocess=."
        )

    def resize(picture: Image.Image) -> np.ndarray:
        pixels = (process(picture) - offset) @ np.linalg.inv(matrix)
        return np.round(255 * pixels).clip(0, 255).astype(np.uint8)

    return Preparation((black.shape[0], black.shape[1], channels), resize, matrix, offset)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Holds back the library's progress bar and advice; what matters is raised as an error."""
    logging = transformers.utils.logging
    verbosity, had_bar = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bar:
            logging.enable_progress_bar()
