"""Loads a classifier of the timm library."""

import functools
import math
from typing import Any

import numpy as np
from PIL import Image

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.hub.classifier import HubClassifier, Preparation
from zo_l2l_jax.models.hub.files import ModelFiles
from zo_l2l_jax.models.hub.timm_import import import_timm


def load(files: ModelFiles) -> HubClassifier:
    timm = import_timm()
    architecture = files.config["architecture"]
    if not timm.is_model(architecture):
        raise InputError(f"The installed timm has no model {architecture!r}. Upgrade timm.")
    for argument in files.config.get("model_args") or {}:
        if "pretrained" in argument or "checkpoint_path" in argument:
            raise InputError(
                f"The config of {files.name} sets {argument}, which could load other weights than "
                "its safetensors. Remove that from model_args."
            )
    # Of the weights in a folder, timm prefers model.safetensors, which is known to be there.
    network = timm.create_model(f"local-dir:{files.folder}", pretrained=True)
    if not network.num_classes:
        raise InputError(f"{files.name} gives features, not classes. Give an image classifier.")

    config = network.pretrained_cfg
    channels, height, width = config["input_size"]
    mean, std = (
        np.array(values) if len(values) == channels else np.full(channels, np.mean(values))
        for values in (config["mean"], config["std"])
    )
    resize = functools.partial(resize_and_crop, config=config)
    preparation = Preparation((height, width, channels), resize, np.diag(1 / std), -mean / std)
    return HubClassifier(network, preparation, files.paths, *_classes(timm, network))


def resize_and_crop(picture: Image.Image, config: dict[str, Any]) -> np.ndarray:
    """The geometry of timm's evaluation transform, which itself needs torchvision."""
    size, own = np.array(config["input_size"][:0:-1]), np.array(picture.size)
    frame = np.array([math.floor(side / (config.get("crop_pct") or 0.875)) for side in size])
    mode = config.get("crop_mode") or "center"
    if mode == "squash":
        scaled = frame
    elif mode == "center" and frame[0] == frame[1]:
        scaled = frame * own // own.min()
    else:
        scaled = np.round(own / (max if mode == "border" else min)(own / frame)).astype(int)
    picture = picture.resize(tuple(scaled), Image.Resampling[config["interpolation"].upper()])

    fill = tuple(round(255 * value) for value in config["mean"][: len(picture.getbands())])
    canvas = Image.new(picture.mode, tuple(size), fill if mode == "border" else 0)
    corner = np.where(scaled < size, (size - scaled) // 2, -np.round((scaled - size) / 2))
    canvas.paste(picture, (int(corner[0]), int(corner[1])))
    return np.asarray(canvas)


def _classes(timm: Any, network: Any) -> tuple[list[str], list[str]]:
    """Names and ids. A config that lists none means ImageNet, if the number of classes fits."""
    config = network.pretrained_cfg
    if ids := config.get("label_names"):
        if isinstance(ids, dict):
            ids = [ids.get(str(i), ids.get(i, i)) for i in range(network.num_classes)]
        descriptions = config.get("label_descriptions")
        descriptions = descriptions if isinstance(descriptions, dict) else {}
        return [str(descriptions.get(each, each)) for each in ids], [str(each) for each in ids]
    if subset := timm.data.infer_imagenet_subset(network):
        imagenet = timm.data.ImageNetInfo(subset)
        return imagenet.label_descriptions(), imagenet.label_names()
    return [], []
