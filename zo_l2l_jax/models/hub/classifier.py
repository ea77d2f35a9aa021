"""A hub model with its normalisation inside, so that it takes plain pixels."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from zo_l2l_jax.core.errors import InputError


class Preparation(NamedTuple):
    """How a model's config takes a picture to the network's input.

    Attributes:
      shape: the height, width and channels after resizing and cropping.
      resize: takes a picture to uint8 pixels of that shape.
      matrix, offset: a pixel in 0..1 is normalised to `pixel @ matrix + offset`.
    """

    shape: tuple[int, int, int]
    resize: Callable[[Image.Image], np.ndarray]
    matrix: np.ndarray
    offset: np.ndarray


class HubClassifier(torch.nn.Module):
    """Maps pixels to logits, differentiably. Its weights are frozen, and on a GPU if there is one.

    A batch is uint8 or in 0..1, with its channels first or last. One of another size is stretched
    to the model's, so that the model can stand in for another.

    Attributes:
      shape: the height, width and channels of the pictures that the network takes.
      class_names: in the order of the scores; empty if the config names none.
      class_ids: other names for the same classes, such as WordNet's; or empty.
      files: the configs and weights that were read.
    """

    matrix: torch.Tensor
    offset: torch.Tensor

    def __init__(
        self,
        network: torch.nn.Module,
        preparation: Preparation,
        files: Sequence[Path],
        class_names: Sequence[str],
        class_ids: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.network = network
        self.shape, self._resize = preparation.shape, preparation.resize
        self.files, self.class_names, self.class_ids = files, class_names, class_ids
        self.register_buffer("matrix", torch.tensor(preparation.matrix, dtype=torch.float32))
        self.register_buffer("offset", torch.tensor(preparation.offset, dtype=torch.float32))
        self.eval().requires_grad_(False).to("cuda" if torch.cuda.is_available() else "cpu")

        blank = torch.zeros(1, *self.shape)
        try:  # Convolutions are faster with the channels last, but a few networks refuse that.
            self._use(torch.channels_last)
            self.num_classes = self(blank).shape[1]
        except RuntimeError:
            self._use(torch.contiguous_format)
            self.num_classes = self(blank).shape[1]

    def fit(self, pixels: np.ndarray) -> np.ndarray:
        """Resizes and crops one uint8 picture, channels last, as the config says.

        A picture of the model's size is left as it is, so that a saved result is not spoiled.
        """
        picture = Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
        picture = picture.convert("L" if self.shape[2] == 1 else "RGB")
        fitted = picture if (picture.height, picture.width) == self.shape[:2] else None
        return np.array(fitted or self._resize(picture)).reshape(self.shape)

    def forward(self, pixels: torch.Tensor) -> torch.Tensor:
        if pixels.ndim == 3:
            pixels = pixels[..., None]
        if pixels.ndim != 4 or not {pixels.shape[1], pixels.shape[3]} & {1, self.shape[2]}:
            raise InputError(
                f"The model takes pictures of shape {self.shape}, with the channels first or last, "
                f"but these have shape {tuple(pixels.shape[1:])}."
            )
        white = 1 if pixels.is_floating_point() else 255
        pixels = pixels.to(self.matrix) / white
        if pixels.shape[3] in (1, self.shape[2]):
            pixels = pixels.permute(0, 3, 1, 2)
        if pixels.shape[2:] != self.shape[:2]:
            pixels = torch.nn.functional.interpolate(
                pixels, self.shape[:2], mode="bilinear", antialias=True
            )
        pixels = pixels.permute(0, 2, 3, 1).expand(-1, *self.shape)
        inputs = (pixels @ self.matrix + self.offset).permute(0, 3, 1, 2)
        output = self.network(inputs.contiguous(memory_format=self._memory_format))
        return getattr(output, "logits", output)

    def _use(self, memory_format: torch.memory_format) -> None:
        self._memory_format = memory_format
        for weight in self.network.parameters():
            if weight.ndim == 4:
                weight.data = weight.data.contiguous(memory_format=memory_format)
