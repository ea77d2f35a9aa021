"""Convolution and pooling on activations laid out as (height, width, batch, channels).

XLA's CPU convolution runs well below the machine's matrix rate, and its gradient inside `scan`
far below. So on a CPU a convolution is written as matrix products, which differentiate into
matrix products too. Accelerators use their own convolution.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Winograd's interpolation points, in the order that keeps rounding errors smallest.
_POINTS = (0.0, 1.0, -1.0, 2.0, -0.5, 0.5, -2.0)
# With fewer input channels, Winograd's transforms cost more than they save.
_MIN_WINOGRAD_CHANNELS = 8
_MAX_WINOGRAD_KERNEL = 5


class Kernel(NamedTuple):
    """A square HWIO kernel and, where it pays, its Winograd transform."""

    spatial: jax.Array
    winograd: jax.Array | None


def prepare_kernel(kernel: jax.Array, input_height: int) -> Kernel:
    """Does the part of a convolution that does not depend on the images."""
    size, _, channels, _ = kernel.shape
    if channels < _MIN_WINOGRAD_CHANNELS or not 1 < size <= _MAX_WINOGRAD_KERNEL:
        return Kernel(kernel, None)
    tile = 5 if size == 3 and (input_height - 2) % 5 == 0 else 4
    transform = _winograd_matrices(tile, size)[1].astype(kernel.dtype)
    transformed = jnp.tensordot(
        np.kron(transform, transform), kernel.reshape(size**2, channels, -1), 1, precision="highest"
    )
    return Kernel(kernel, transformed.reshape(len(transform), len(transform), channels, -1))


def convolve(x: jax.Array, kernel: Kernel) -> jax.Array:
    """Cross-correlation with stride 1 and no padding."""
    on_cpu = _by_patches if kernel.winograd is None else _by_winograd
    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=_directly)


def max_pool(x: jax.Array) -> jax.Array:
    """The maximum of each 2x2 block; an odd last row or column is dropped."""
    height, width = x.shape[0] // 2, x.shape[1] // 2
    blocks = x[: 2 * height, : 2 * width].reshape(height, 2, width, 2, *x.shape[2:])
    rows = jnp.maximum(blocks[:, 0], blocks[:, 1])
    return jnp.maximum(rows[:, :, 0], rows[:, :, 1])


def _directly(x: jax.Array, kernel: Kernel) -> jax.Array:
    return jax.lax.conv_general_dilated(
        x, kernel.spatial, (1, 1), "VALID", dimension_numbers=("HWNC", "HWIO", "HWNC")
    )


def _by_patches(x: jax.Array, kernel: Kernel) -> jax.Array:
    size = len(kernel.spatial)
    height, width = x.shape[0] - size + 1, x.shape[1] - size + 1
    planes = jax.lax.optimization_barrier(jnp.moveaxis(x, -1, 0))
    rows = jnp.concatenate([planes[:, i : i + height] for i in range(size)])
    patches = jnp.concatenate([rows[:, :, j : j + width] for j in range(size)])
    weights = kernel.spatial.swapaxes(0, 1).reshape(len(patches), -1)
    # With so few channels, pixels rather than channels should fill the vector lanes.
    return jnp.moveaxis(jnp.tensordot(weights.T, patches, 1), 0, -1)


def _by_winograd(x: jax.Array, kernel: Kernel) -> jax.Array:
    assert kernel.winograd is not None
    height, width, batch, channels = x.shape
    size, span = len(kernel.spatial), len(kernel.winograd)
    tile = span - size + 1
    down, across = (_tiled_input_transform(tile, size, n).astype(x.dtype) for n in (height, width))
    rows, columns = len(down) // span, len(across) // span

    x = jnp.dot(down, x.reshape(height, -1)).reshape(len(down), width, -1)
    x = jnp.matmul(jnp.broadcast_to(across, (len(down), *across.shape)), x)
    x = x.reshape(span, rows, span, columns, -1).swapaxes(1, 2)
    y = jnp.matmul(x.reshape(span**2, -1, channels), kernel.winograd.reshape(span**2, channels, -1))

    output = _winograd_matrices(tile, size)[2]
    y = jnp.dot(np.kron(output, output).astype(y.dtype), y.reshape(span**2, -1))
    y = y.reshape(tile, tile, rows, columns, batch, -1).transpose(2, 0, 3, 1, 4, 5)
    return y.reshape(rows * tile, columns * tile, batch, -1)[
        : height - size + 1, : width - size + 1
    ]


@functools.cache
def _winograd_matrices(tile: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The input, kernel and output transforms of Toom-Cook's F(tile, size)."""
    span = tile + size - 1
    points = np.array(_POINTS[: span - 1])

    def evaluation(degree: int) -> np.ndarray:
        at_infinity = np.eye(degree)[-1]
        return np.vstack([np.vander(points, degree, increasing=True), at_infinity])

    return np.linalg.inv(evaluation(span)).T, evaluation(size), evaluation(tile).T


def _tiled_input_transform(tile: int, size: int, length: int) -> np.ndarray:
    """One matrix that cuts an axis into overlapping tiles and transforms each."""
    transform = _winograd_matrices(tile, size)[0]
    span, count = len(transform), -(-(length - size + 1) // tile)
    matrix = np.zeros((span, count, count * tile + size - 1))
    for index in range(count):
        matrix[:, index, index * tile : index * tile + span] = transform
    return matrix.reshape(span * count, -1)[:, :length]
