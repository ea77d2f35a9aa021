"""The inner features of timm's ResNet-18, which the attack's textures are trained against."""

from collections.abc import Callable

import huggingface_hub
import numpy as np
import safetensors.torch
import torch
from torch.nn import functional

_MEAN, _STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


class ResNet18:
    """The second and third stages' mean activations."""

    def __init__(self, name: str) -> None:
        path = huggingface_hub.hf_hub_download(name, "model.safetensors")
        weights = safetensors.torch.load_file(path)
        self._layers = {}
        for norm in (key.removesuffix(".running_var") for key in weights if "running_var" in key):
            layer = norm.replace("bn", "conv").replace("downsample.1", "downsample.0")
            gain = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + 1e-5).sqrt()
            kernel = weights[f"{layer}.weight"] * gain.reshape(-1, 1, 1, 1)
            bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
            self._layers[layer] = kernel.contiguous(memory_format=torch.channels_last), bias
        self._units: torch.Tensor | float = 1.0

    def standardise(self, pictures: np.ndarray) -> None:
        """Measures each feature from now on by its spread over these pictures."""
        spread = self._features(torch.tensor(pictures)).std(dim=0)
        self._units = self._units * (spread + 0.2 * spread.mean())

    def features(
        self, pictures: np.ndarray, side: int
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The features of NHWC pictures once resized to `side`, and their backward pass."""
        inputs = torch.tensor(pictures, requires_grad=True)
        resized = functional.interpolate(inputs.permute(0, 3, 1, 2), side, mode="bilinear")
        features = self._features(resized.permute(0, 2, 3, 1))

        def backward(gradient: np.ndarray) -> np.ndarray:
            return torch.autograd.grad(features, inputs, torch.tensor(gradient))[0].numpy()

        return features.detach().numpy(), backward

    def _features(self, pictures: torch.Tensor) -> torch.Tensor:
        x = ((pictures - _MEAN) / _STD).permute(0, 3, 1, 2)
        x = functional.max_pool2d(self._convolve("conv1", x, 2).relu_(), 3, 2, padding=1)
        pooled = []
        for stage in (1, 2, 3):
            x = self._block(f"layer{stage}.1", self._block(f"layer{stage}.0", x))
            pooled.append(x.mean(dim=(2, 3)))
        return torch.cat(pooled[1:], dim=1) / self._units

    def _block(self, name: str, x: torch.Tensor) -> torch.Tensor:
        halves = f"{name}.downsample.0" in self._layers
        shortcut = self._convolve(f"{name}.downsample.0", x, 2) if halves else x
        x = self._convolve(f"{name}.conv1", x, 2 if halves else 1).relu_()
        return (self._convolve(f"{name}.conv2", x) + shortcut).relu_()

    def _convolve(self, name: str, x: torch.Tensor, stride: int = 1) -> torch.Tensor:
        kernel, bias = self._layers[name]
        return functional.conv2d(x, kernel, bias, stride, padding=kernel.shape[-1] // 2)
