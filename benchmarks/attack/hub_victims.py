"""Hub models as victims, with the photographs as each model's config prepares them."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from absl import app
from PIL import Image

from benchmarks.attack.attack_peers import Predict
from zo_l2l_jax.core.files import cache_folder, write_atomically

_ROWS = {"validation": slice(200, 300), "test": slice(300, 360)}


def load_photos(model: Any, photos_dir: str | None, split: str) -> tuple[np.ndarray, np.ndarray]:
    """A split's 8-bit photographs at the model's size, and their labels."""
    if not photos_dir:
        raise app.UsageError("This study needs --photos_dir.")
    with open(Path(photos_dir) / "images.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))[_ROWS[split]]
    paths = (Path(photos_dir) / "images" / f"{row['ImageId']}.png" for row in rows)
    pixels = np.stack([model.fit(np.array(Image.open(path).convert("RGB"))) for path in paths])
    return pixels, np.array([int(row["TrueLabel"]) - 1 for row in rows])


def on_onnx_runtime(model: Any, name: str, example: np.ndarray) -> Predict:
    """The model as a function of NHWC images in [0, 1], such as the batch of one in `example`.

    It has the same float32 weights, on one thread, where ResNet-50 takes 0.6 of PyTorch's time.
    """
    import onnxruntime
    import torch

    class Exportable(torch.nn.Module):
        """Leaves out the model's checks of the batch's form, which cannot be traced."""

        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def forward(self, images: torch.Tensor) -> torch.Tensor:
            output = model.network((images @ model.matrix + model.offset).permute(0, 3, 1, 2))
            return getattr(output, "logits", output)

    path = cache_folder() / "benchmarks" / f"{name.replace('/', '--')}-pixels.onnx"
    if not path.exists():
        exported = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Tracing warns of every branch on a shape.
            torch.onnx.export(
                Exportable().eval(),
                (torch.tensor(example),),
                exported,
                input_names=["x"],
                dynamo=False,
            )
        write_atomically(path, exported.getvalue())
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)

    def predict(images: np.ndarray) -> np.ndarray:
        return np.concatenate([session.run(None, {"x": image[None]})[0] for image in images])

    np.testing.assert_allclose(predict(example), model(torch.tensor(example)).cpu(), atol=1e-3)
    return predict
