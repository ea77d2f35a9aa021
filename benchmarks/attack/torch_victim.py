"""One of our victims as a plain PyTorch network, for the peers that need one."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from zo_l2l_jax.victims.victim import Victim


class TorchVictim(nn.Module):
    """Maps NCHW images in [0, 1] to the victim's logits."""

    def __init__(self, victim: Victim) -> None:
        super().__init__()
        self.mean, self.std = victim.mean, victim.std
        self.features, self.head = nn.Sequential(), nn.Sequential()
        for layer in victim.features:
            if layer is None:
                self.features.append(nn.MaxPool2d(2))
                continue
            kernel = layer[0].spatial.transpose(3, 2, 0, 1)
            convolution = nn.Conv2d(kernel.shape[1], len(kernel), kernel.shape[2])
            self.features.extend([_filled(convolution, kernel, layer[1]), nn.ReLU()])
        for kernel, bias in victim.head:
            self.head.extend([_filled(nn.Linear(*kernel.shape), kernel.T, bias), nn.ReLU()])
        del self.head[-1]
        self.eval().requires_grad_(False)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        # PyTorch pools several times as fast with the channels last.
        x = ((images - self.mean) / self.std).to(memory_format=torch.channels_last)
        return self.head(self.features(x).permute(0, 2, 3, 1).flatten(1))


def _filled(layer: nn.Module, weight: ArrayLike, bias: ArrayLike) -> nn.Module:
    values = {"weight": weight, "bias": bias}
    layer.load_state_dict({name: torch.tensor(np.array(each)) for name, each in values.items()})
    return layer
