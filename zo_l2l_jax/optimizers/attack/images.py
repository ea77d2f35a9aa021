"""What the attackers share in handling an image."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.norms import TINY

LEAST_CONTRAST = 2 / 255  # A floor under measures of contrast, which flat regions would make 0.
_LEAST_SIDE = 16  # A shorter side is unlike anything that the networks were trained on.
_MOST_PIXELS_FOR_PATCHES = 64 * 64


def is_picture(shape: tuple[int, ...]) -> bool:
    """Whether an H x W x C image is a picture, rather than a small table of features."""
    return min(shape[:2]) >= _LEAST_SIDE


def rms(values: jax.Array) -> jax.Array:
    """The root mean square, which is kept above zero."""
    return jnp.sqrt(jnp.mean(values.ravel() ** 2) + TINY)


def unit_rms(values: jax.Array) -> jax.Array:
    """Scales to a root mean square of 1; zeros stay zeros."""
    return values * jax.lax.rsqrt(jnp.mean(values**2) + TINY)


def direction_of(values: jax.Array) -> jax.Array:
    """As `unit_rms`, for a gradient of any size. What is not finite becomes zero."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    return unit_rms(values / jnp.maximum(jnp.abs(values).max(), 1e-36))


def gaussian_blur(maps: jax.Array, sigma: float, *, normalize: bool = True) -> jax.Array:
    """Averages the last two axes, up to their edges. Without `normalize`, it sums them instead,
    with a bell of height 1."""

    def weights(size: int) -> np.ndarray:
        bell = np.exp(-0.5 * (np.subtract.outer(range(size), range(size)) / sigma) ** 2)
        return (bell / bell.sum(axis=1, keepdims=True) if normalize else bell).astype(np.float32)

    rows, columns = map(weights, maps.shape[-2:])
    return jnp.einsum("...yw,xw->...yx", jnp.einsum("yh,...hw->...yw", rows, maps), columns)


def box_blur(maps: jax.Array, spacing: int) -> jax.Array:
    """Averages the last two axes over 3 x 3 taps, `spacing` apart, with zeros beyond the edges."""
    height, width = maps.shape[-2:]
    padded = jnp.pad(maps, [(0, 0)] * (maps.ndim - 2) + [(spacing, spacing)] * 2)
    taps = (0, spacing, 2 * spacing)
    rows = functools.reduce(jnp.add, (padded[..., tap : tap + height, :] for tap in taps))
    return functools.reduce(jnp.add, (rows[..., tap : tap + width] for tap in taps)) / 9.0


def convolve(maps: jax.Array, filters: jax.Array, padding: str = "constant") -> jax.Array:
    """Filters H x W x C maps and keeps their size. `filters` is side x side x C x outputs."""
    (height, width, _), side = maps.shape, len(filters)
    padded = jnp.pad(maps, [(side // 2, side // 2)] * 2 + [(0, 0)], padding)
    if height * width > _MOST_PIXELS_FOR_PATCHES:
        batch, layout = padded[None], ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(batch, filters, (1, 1), "VALID", None, None, layout)[0]
    # XLA's own convolution is slow in a CPU's loop. One product is quick, but holds every patch.
    patches = [padded[i : i + height, j : j + width] for i in range(side) for j in range(side)]
    return jnp.concatenate(patches, axis=-1) @ filters.reshape(-1, filters.shape[-1])
