"""Hub models as victims, with the test photographs as each model's config prepares them."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.attack.attack_peers import Predict
from zo_l2l_jax.core.files import cache_folder, write_atomically
from zo_l2l_jax.models.hub import load_hub_model

_TEST_ROWS = slice(240, 300)


def hub_victim(name: str, photos_dir: str) -> tuple[Predict, np.ndarray, np.ndarray]:
    """The model as a function of NHWC images in [0, 1], the 8-bit photographs, and their labels."""
    model = load_hub_model(f"hf:{name}")
    with open(Path(photos_dir) / "images.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))[_TEST_ROWS]
    paths = (Path(photos_dir) / "images" / f"{row['ImageId']}.png" for row in rows)
    pixels = np.stack([model.fit(np.array(Image.open(path).convert("RGB"))) for path in paths])
    labels = np.array([int(row["TrueLabel"]) - 1 for row in rows])
    return _on_onnx_runtime(model, name, pixels[:1] / np.float32(255)), pixels, labels


def _on_onnx_runtime(model: Any, name: str, example: np.ndarray) -> Predict:
    """The same float32 weights on one thread, where ResNet-50 takes 0.6 of PyTorch's time."""
    import onnxruntime
    import torch

    class Exportable(torch.nn.Module):
        """Leaves out the model's checks of the batch's form, which cannot be traced."""

        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def forward(self, images: torch.Tensor) -> torch.Tensor:
            return model.network((images @ model.matrix + model.offset).permute(0, 3, 1, 2)).logits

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
