"""The trainable image classifier, described by a line of text."""

import re
from typing import NamedTuple

import flax.linen as nn
import jax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.victims.convolution import convolve, max_pool, prepare_kernel

BATCH_NORM_EPSILON = 1e-5


class Layer(NamedTuple):
    """One word of an architecture."""

    kind: str
    features: int
    kernel_size: int


def parse_architecture(architecture: str) -> list[Layer]:
    """Reads words such as `conv20x5` (20 kernels of 5x5), `pool` and `dense500`."""
    layers = []
    for word in architecture.split():
        if not re.fullmatch(r"conv\d+x\d+|pool|dense\d+", word):
            raise InputError(
                f"Unknown layer '{word}'. Write an architecture like 'conv20x5 pool dense500'."
            )
        kind, features, kernel_size = re.findall(r"([a-z]+)(\d*)x?(\d*)", word)[0]
        layers.append(Layer(kind, int(features or 0), int(kernel_size or 0)))
    return layers


def flatten(x: jax.Array) -> jax.Array:
    """(height, width, batch, channels) to (batch, features); flat input passes through."""
    return x if x.ndim == 2 else x.transpose(2, 0, 1, 3).reshape(x.shape[2], -1)


class _Convolution(nn.Module):
    features: int
    kernel_size: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        shape = (self.kernel_size, self.kernel_size, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return convolve(x, prepare_kernel(kernel, len(x))) + bias


class Classifier(nn.Module):
    """Maps NHWC images in [0, 1] to logits. ReLU follows each layer but the output."""

    architecture: str
    mean: float
    std: float
    num_classes: int = 10
    batch_norm: bool = False
    dropout: float = 0.0

    @nn.compact
    def __call__(self, images: jax.Array, *, training: bool = False) -> jax.Array:
        x = ((images - self.mean) / self.std).transpose(1, 2, 0, 3)
        for index, layer in enumerate(parse_architecture(self.architecture)):
            if layer.kind == "pool":
                x = max_pool(x)
            elif layer.kind == "conv":
                x = _Convolution(layer.features, layer.kernel_size, name=f"layer{index}")(x)
                if self.batch_norm:
                    x = nn.BatchNorm(
                        not training, momentum=0.99, epsilon=BATCH_NORM_EPSILON, name=f"norm{index}"
                    )(x)
                x = nn.relu(x)
            else:
                x = nn.relu(nn.Dense(layer.features, name=f"layer{index}")(flatten(x)))
                x = nn.Dropout(self.dropout, deterministic=not training)(x)
        return nn.Dense(self.num_classes, name="output")(flatten(x))
