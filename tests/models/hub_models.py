"""Tiny models with random weights, saved as transformers and timm save theirs."""

import json

import numpy as np
import pytest

from zo_l2l_jax.models.hub.timm_import import import_timm

CLASSES = ["tabby, tabby cat", "<b>dog</b>", "=fish"]
MEAN, STD = [0.4, 0.5, 0.6], [0.2, 0.3, 0.25]
PHOTO = np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)


def save_transformers_model(folder, processor="ConvNext", **settings):
    """Returns the network and its processor, which takes pictures to 16 x 16."""
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8], depths=[1], id2label=dict(enumerate(CLASSES))
    )
    network = transformers.ResNetForImageClassification(config).eval()
    network.save_pretrained(folder)
    settings = settings or {"size": {"shortest_edge": 16}, "crop_pct": 0.8}
    processor = getattr(transformers, f"{processor}ImageProcessorPil")(
        image_mean=MEAN, image_std=STD, **settings
    )
    processor.save_pretrained(folder)
    return network, processor


def installed_timm():
    pytest.importorskip("torch")
    try:
        return import_timm()
    except ModuleNotFoundError:
        pytest.skip("timm is not installed")


def save_timm_model(folder, **fields):
    network = installed_timm().create_model("test_resnet", num_classes=3).eval()
    folder.mkdir(exist_ok=True)
    pytest.importorskip("safetensors.torch").save_model(network, folder / "model.safetensors")
    preparation = {"input_size": [3, 16, 16], "crop_pct": 0.8, "interpolation": "bicubic"}
    config = {
        "architecture": "test_resnet",
        "num_classes": 3,
        "pretrained_cfg": {**preparation, "mean": MEAN, "std": STD, "classifier": "fc"},
    }
    (folder / "config.json").write_text(json.dumps(config | fields))
    return network


def edit_json(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))
