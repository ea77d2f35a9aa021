"""Saving and loading victims."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.pretrained.format import Weights, load_weights, save_weights
from zo_l2l_jax.victims.classifier import Classifier
from zo_l2l_jax.victims.victim import Victim, freeze

_MODEL_FIELDS = ("architecture", "mean", "std", "num_classes", "batch_norm", "dropout")


def save_victim(
    path: PathLike, model: Classifier, variables: Any, image_shape: tuple[int, ...]
) -> None:
    """Writes a trained classifier with all that `load_victim` needs to rebuild it."""
    fields = {name: getattr(model, name) for name in _MODEL_FIELDS}
    settings = {"model": fields, "image_shape": list(image_shape)}
    save_weights(path, variables, kind="victim", settings=settings)


def load_victim(name_or_path: PathLike, *, dtype: DTypeLike = np.float32) -> Victim:
    """Loads a classifier to attack.

    Args:
      name_or_path: "mnist", "mnist_cheng" or "cifar10"; the adversarially trained "mnist_defended"
        or "cifar10_defended", or either with "_validation" added; a saved victim; or the paper's
        authors' as safetensors.
      dtype: of its weights.
    """
    weights = load_weights(catalog.locate(name_or_path, catalog.VICTIMS))
    if weights.kind is None and np.shape(weights.params.get("fc1.weight", ())) == (500, 800):
        weights = _from_authors_layout(weights.params)
    if weights.kind != "victim":
        raise InputError(
            f"{name_or_path} does not hold a victim. Give a file from experiments.train_victim."
        )
    variables = jax.tree.map(lambda array: array.astype(dtype), weights.params)
    model = Classifier(**weights.settings["model"])
    return freeze(model, variables, tuple(weights.settings["image_shape"]))


def _from_authors_layout(tensors: dict[str, np.ndarray]) -> Weights:
    """PyTorch keeps kernels as OIHW, dense layers as out x in, and flattens in CHW order."""
    kernels = {
        "conv1": tensors["conv1.weight"].transpose(2, 3, 1, 0),
        "conv2": tensors["conv2.weight"].transpose(2, 3, 1, 0),
        "fc1": tensors["fc1.weight"].reshape(500, 50, 4, 4).transpose(2, 3, 1, 0).reshape(800, 500),
        "fc2": tensors["fc2.weight"].T,
    }
    names = {"conv1": "layer0", "conv2": "layer2", "fc1": "layer4", "fc2": "output"}
    params = {
        ours: {"kernel": kernels[theirs], "bias": tensors[f"{theirs}.bias"]}
        for theirs, ours in names.items()
    }
    model = {"architecture": "conv20x5 pool conv50x5 pool dense500", "mean": 0.1307, "std": 0.3081}
    return Weights("victim", {"params": params}, {"model": model, "image_shape": [28, 28, 1]})
