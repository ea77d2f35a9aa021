"""A trained classifier, frozen for fast queries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.victims.classifier import (
    BATCH_NORM_EPSILON,
    Classifier,
    flatten,
    parse_architecture,
)
from zo_l2l_jax.victims.convolution import Kernel, convolve, max_pool, prepare_kernel

# On a CPU, the convolutions take as many images at once as keep their activations in cache.
_CACHED_ACTIVATIONS = 110_000


@struct.dataclass
class Victim:
    """A pytree that maps a batch of NHWC images in [0, 1] to logits."""

    features: tuple[tuple[Kernel, jax.Array] | None, ...]  # None stands for pooling.
    head: tuple[tuple[jax.Array, jax.Array], ...]
    mean: float = struct.field(pytree_node=False)
    std: float = struct.field(pytree_node=False)
    image_shape: tuple[int, ...] = struct.field(pytree_node=False)

    def __call__(self, images: jax.Array) -> jax.Array:
        if images.shape[1:] != self.image_shape:
            raise InputError(
                f"The victim takes images of shape {self.image_shape}, not {images.shape[1:]}. "
                "Choose a victim that was trained on this data set."
            )
        x = jax.lax.platform_dependent(images, cpu=self._extract_in_slices, default=self._extract)
        for kernel, bias in self.head[:-1]:
            x = jax.nn.relu(x @ kernel + bias)
        kernel, bias = self.head[-1]
        return x @ kernel + bias

    def _extract(self, images: jax.Array) -> jax.Array:
        x = ((images - self.mean) / self.std).transpose(1, 2, 0, 3)
        for layer in self.features:
            x = max_pool(x) if layer is None else jax.nn.relu(convolve(x, layer[0]) + layer[1])
        return flatten(x)

    def _extract_in_slices(self, images: jax.Array) -> jax.Array:
        channels = len(self.features[0][1]) if self.features and self.features[0] else 1
        largest = max(1, _CACHED_ACTIVATIONS // (math.prod(self.image_shape[:2]) * channels))
        count = round(len(images) / largest)
        if count <= 1:
            return self._extract(images)
        padded = jnp.pad(images, [(0, -len(images) % count), (0, 0), (0, 0), (0, 0)])
        features = jax.lax.map(self._extract, padded.reshape(count, -1, *self.image_shape))
        return features.reshape(len(padded), -1)[: len(images)]


def freeze(model: Classifier, variables: Any, image_shape: tuple[int, ...]) -> Victim:
    """Folds batch norm into the kernels and transforms them, once for all queries."""
    params = variables["params"]
    features: list[tuple[Kernel, jax.Array] | None] = []
    head = []
    height = image_shape[0]
    for index, layer in enumerate(parse_architecture(model.architecture)):
        if layer.kind == "pool":
            features.append(None)
            height //= 2
            continue
        kernel, bias = params[f"layer{index}"]["kernel"], params[f"layer{index}"]["bias"]
        if layer.kind == "dense":
            head.append((kernel, bias))
            continue
        if model.batch_norm:
            norm = {**params[f"norm{index}"], **variables["batch_stats"][f"norm{index}"]}
            gain = norm["scale"] / (norm["var"] + BATCH_NORM_EPSILON) ** 0.5
            kernel, bias = kernel * gain, (bias - norm["mean"]) * gain + norm["bias"]
        features.append((prepare_kernel(kernel, height), bias))
        height -= layer.kernel_size - 1
    head.append((params["output"]["kernel"], params["output"]["bias"]))
    victim = Victim(tuple(features), tuple(head), model.mean, model.std, tuple(image_shape))
    return jax.tree.map(jnp.asarray, victim)
