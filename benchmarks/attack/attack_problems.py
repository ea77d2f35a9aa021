"""The victims and images of the attack benchmarks."""

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.attack.attack_peers import Predict
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.victims import load_victim
from zo_l2l_jax.victims.victim import Victim

_PHOTOGRAPHS = ("chelsea", "coffee", "stereo_motorcycle")


class Problems(NamedTuple):
    """A model with correctly classified NHWC images; `victim` is its differentiable form."""

    predict: Predict
    images: np.ndarray
    labels: np.ndarray
    victim: Victim | None = None


def reference_set(data_dir: str | None, reference_dir: str) -> Problems:
    """The victim and the 100 test images of the paper's authors."""
    indices = json.loads((Path(reference_dir) / "mnist_split.json").read_text())["test"]
    images, labels, _ = load_dataset("mnist", "test", folder=data_dir)
    victim = load_victim(Path(reference_dir) / "mnist_victim.safetensors")
    return _correctly_classified(victim, images[indices], labels[indices])


def shipped_victim(name: str, data_dir: str | None) -> Problems:
    """The shipped "mnist" or "cifar10" victim, with the first test images."""
    images, labels, _ = load_dataset(name, "test", folder=data_dir)
    return _correctly_classified(load_victim(name), images[:200], labels[:200])


def photographs() -> Problems:
    """timm's ResNet-18 with three of scikit-image's photographs, labelled by the model."""
    import huggingface_hub
    import safetensors.torch
    import skimage.data
    from PIL import Image, ImageOps

    path = huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    predict = functools.partial(_resnet18, _fold_batch_norms(safetensors.torch.load_file(path)))
    loaded = (getattr(skimage.data, name)() for name in _PHOTOGRAPHS)
    pictures = (Image.fromarray(each[0] if isinstance(each, tuple) else each) for each in loaded)
    images = np.array([ImageOps.fit(picture, (224, 224)) for picture in pictures]) / np.float32(255)
    return Problems(predict, images, predict(images).argmax(axis=1))


def _correctly_classified(victim: Victim, pixels: np.ndarray, labels: np.ndarray) -> Problems:
    images = pixels / np.float32(255)
    right = _predict(victim, images).argmax(axis=1) == labels
    return Problems(functools.partial(_predict, victim), images[right], labels[right], victim)


def _predict(victim: Victim, images: np.ndarray, batch_size: int = 21) -> np.ndarray:
    """Square's batch shrinks as it succeeds; cutting it to two sizes spares the compiler."""
    logits = []
    for start in range(0, len(images), batch_size):
        batch = images[start : start + batch_size]
        if len(batch) > 0.7 * batch_size:
            padded = np.resize(batch, (batch_size, *batch.shape[1:]))
            logits.append(np.asarray(_call(victim, padded))[: len(batch)])
        else:
            logits += [np.asarray(_call(victim, image[None])) for image in batch]
    return np.concatenate(logits)


@jax.jit
def _call(victim: Victim, images: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return victim(images)


def _fold_batch_norms(weights: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each layer's kernel and bias, with the batch norm that follows it folded in."""
    import torch

    layers = {"fc": (weights["fc.weight"], weights["fc.bias"])}
    for norm in (key.removesuffix(".running_var") for key in weights if "running_var" in key):
        name = norm.replace("bn", "conv").replace("downsample.1", "downsample.0")
        gain = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + 1e-5).sqrt()
        kernel = weights[f"{name}.weight"] * gain.reshape(-1, 1, 1, 1)
        bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
        layers[name] = kernel.contiguous(memory_format=torch.channels_last), bias
    return layers


def _resnet18(layers: dict[str, tuple[Any, Any]], images: np.ndarray) -> np.ndarray:
    import torch
    from torch.nn import functional

    def convolve(name: str, x: Any, stride: int = 1) -> Any:
        kernel, bias = layers[name]
        return functional.conv2d(x, kernel, bias, stride, padding=kernel.shape[-1] // 2)

    mean, std = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
    x = torch.from_numpy(np.ascontiguousarray((images - mean) / std)).permute(0, 3, 1, 2)
    x = functional.max_pool2d(convolve("conv1", x, 2).relu_(), 3, 2, padding=1)
    for block in (f"layer{stage}.{index}" for stage in range(1, 5) for index in range(2)):
        halves = f"{block}.downsample.0" in layers
        shortcut = convolve(f"{block}.downsample.0", x, 2) if halves else x
        x = convolve(f"{block}.conv1", x, 2 if halves else 1).relu_()
        x = convolve(f"{block}.conv2", x).add_(shortcut).relu_()
    return functional.linear(x.mean(dim=(2, 3)), *layers["fc"]).numpy()
