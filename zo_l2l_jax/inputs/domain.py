"""Converts between the user's images and the unit images that are searched.

A *unit image* is float32, height x width x channels, inside [0, 1]. The user's
images have any dtype, layout and range. The conversions accept NumPy and JAX
arrays alike, so that the host loop keeps float64 and the compiled loop has none.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.threat import Threat

MAX_VALUES_PER_IMAGE = 1024 * 1024 * 3
# Resizing and normalising leave values this far outside, as a share of the range.
_ROUNDING_SLACK = 1e-5

Array = Any  # NumPy or JAX; what goes in comes out.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Domain:
    """The set of valid images: `low` and `high` have the shape of one of them."""

    low: Array
    high: Array
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    channels_first: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_integer(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.integer)

    @property
    def levels(self) -> int | None:
        """How many values a pixel can take, if they are integers and all have the same number."""
        spans = self.high - self.low
        return int(spans.max()) + 1 if self.is_integer and spans.min() == spans.max() else None

    @property
    def grid_step(self) -> float:
        """The widest gap between neighbouring values, as a share of the range."""
        if self.is_integer:
            return float(np.max((self.high > self.low) / self._span))
        largest = np.maximum(abs(self.low), abs(self.high)) * (self.high > self.low)
        return float(jnp.finfo(self.dtype).eps) / 2 * float(np.max(largest / self._span))

    @property
    def scale(self) -> float:
        """The distortion that the user is told for a distance of 1 between unit images."""
        return 1.0

    @property
    def _span(self) -> Array:
        return self.high - self.low + (self.high == self.low)

    def clip(self, images: Array) -> Array:
        return images.clip(self.low[None], self.high[None]).astype(self.dtype)

    def to_unit(self, image: Array) -> Array:
        """Returns one of the user's images as a unit image."""
        return self._to_unit_layout((image - self.low) / self._span).astype(np.float32)

    def from_unit(self, points: Array, original: Array) -> Array:
        """Returns a batch of unit images in the form of `original`.

        Only the change is converted, so untouched pixels keep their exact values.
        """
        change = points - self.to_unit(original)[None]
        if self.channels_first:
            change = change.transpose(0, 3, 1, 2)
        images = original[None] + change.reshape(-1, *self.low.shape) * self._span[None]
        return self.clip(images.round() if self.is_integer else images)

    def snap(self, points: jax.Array) -> jax.Array:
        """Moves unit images to the nearest that the user's dtype can hold."""
        low, high, span = (
            self._to_unit_layout(x)[None].astype(np.float32)
            for x in (self.low, self.high, self._span)
        )
        points = jnp.clip(points, 0, (high > low).astype(np.float32))
        if self.is_integer:
            return jnp.round(points * span) / span
        if self.dtype.itemsize >= 4:
            return points
        info = jnp.finfo(self.dtype)
        # A cast there and back would be optimized away.
        held = jax.lax.reduce_precision(low + points * span, info.nexp, info.nmant)
        return (held - low) / span

    def restrict(self, points: Array, clean: Array) -> Array:
        """Applies any rules that depend on the unit image `clean`, as a table's do."""
        return points

    def restrict_to_ball(self, points: Array, clean: Array, threat: Threat) -> Array:
        """`restrict`, but where rules would round a point out of the threat's ball, inwards."""
        return self.restrict(points, clean)

    def limits(self, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest unit values that queries about `clean` can have."""
        return jnp.zeros_like(clean), self.to_unit(self.high)

    def distances(self, images: np.ndarray, image: np.ndarray) -> np.ndarray:
        """How far each of the user's images is from one, for ranking them."""
        return np.array([np.sum(((each - 1.0 * image) / self._span) ** 2) for each in images])

    def snap_towards(self, points: jax.Array, clean: jax.Array) -> jax.Array:
        """Like `snap`, but no value ends further from the unit image `clean` than it was."""
        largest = jnp.maximum(abs(self.low), abs(self.high))
        step = 1.0 if self.is_integer else float(jnp.finfo(self.dtype).eps) / 2 * largest
        slack = (0.499 if self.is_integer else 1.0) * self._to_unit_layout(step / self._span)
        change = points - clean[None]
        size = jnp.maximum(jnp.abs(change) - slack[None].astype(np.float32), 0)
        return self.snap(clean[None] + jnp.sign(change) * size)

    def spread(self, points: jax.Array) -> jax.Array:
        """Returns a batch of unit images in the user's layout and range, as unrounded floats."""
        points = points.transpose(0, 3, 1, 2) if self.channels_first else points
        low, span = (x[None].astype(np.float32) for x in (self.low, self.high - self.low))
        return low + points.reshape(-1, *self.low.shape) * span

    def _to_unit_layout(self, image: Array) -> Array:
        if self.channels_first:
            return image.transpose(1, 2, 0)
        if image.ndim == 1:
            return image[None, :, None]
        if image.ndim == 2:
            return image[:, :, None]
        return image.reshape(-1, *image.shape[-2:])


def infer_domain(
    images: np.ndarray, bounds: tuple[ArrayLike, ArrayLike] | None, layout: str | None
) -> Domain:
    """Checks a batch of images against `bounds` and describes its form."""
    _check_form(images)
    shape = images.shape[1:]
    channels_first = _is_channels_first(shape, layout)
    low, high = _read_bounds(bounds, images.dtype, shape, channels_first)
    domain = Domain(low, high, images.dtype, channels_first)

    least = images.min(axis=0).astype(low.dtype)
    greatest = images.max(axis=0).astype(low.dtype)
    if not np.all(np.isfinite(least) & np.isfinite(greatest)):
        raise InputError("The inputs hold NaN or infinity; replace those values.")
    rounding = 0 if domain.is_integer else max(_ROUNDING_SLACK, 2 * domain.grid_step)
    slack = rounding * (high - low)
    if np.any(least < low - slack) or np.any(greatest > high + slack):
        raise InputError(
            f"The inputs have values from {least.min():g} to {greatest.max():g}, some "
            f"outside the bounds ({low.min():g} to {high.max():g}). Set "
            "bounds=(low, high), as numbers or one per channel or column."
        )
    return domain


def check_image_size(shape: tuple[int, ...]) -> None:
    """Refuses an image whose attack would need many gigabytes."""
    if math.prod(shape) > MAX_VALUES_PER_IMAGE:
        raise InputError(
            f"An image of shape {shape} is too large: the limit is "
            f"{MAX_VALUES_PER_IMAGE:,} values (1024 x 1024 x 3). Resize it to what "
            "the model really sees."
        )


def _check_form(images: np.ndarray) -> None:
    if not any(jnp.issubdtype(images.dtype, t) for t in (jnp.integer, jnp.floating)):
        raise InputError(f"images must hold integers or floats, not {images.dtype}.")
    if images.ndim < 2 or images.size == 0:
        raise InputError(
            f"images must be a non-empty batch, but has shape {images.shape}. "
            "For one image, pass image[None]."
        )
    check_image_size(images.shape[1:])


def _is_channels_first(shape: tuple[int, ...], layout: str | None) -> bool:
    if layout not in (None, "NHWC", "NCHW"):
        raise InputError(f"layout must be 'NHWC' or 'NCHW', not {layout!r}.")
    if len(shape) != 3:
        return False
    if layout is None:
        return looks_channels_first(shape)
    return layout == "NCHW"


def looks_channels_first(shape: tuple[int, ...]) -> bool:
    """Guesses whether one image of three axes is C x H x W."""
    first, middle, last = shape
    return first < last and (first <= 4 or middle == last) and (last > 4 or middle == last)


def _read_bounds(
    bounds: tuple[ArrayLike, ArrayLike] | None,
    dtype: np.dtype,
    shape: tuple[int, ...],
    channels_first: bool,
) -> tuple[np.ndarray, np.ndarray]:
    is_integer = jnp.issubdtype(dtype, jnp.integer)
    if bounds is None:
        if is_integer and dtype.itemsize > 1:
            raise InputError(
                f"Inputs of dtype {dtype} have no usual range. Set bounds=(low, high)."
            )
        bounds = (np.iinfo(dtype).min, np.iinfo(dtype).max) if is_integer else (0, 1)

    def spread(bound: ArrayLike) -> np.ndarray:
        bound = np.asarray(bound, np.float64)
        if channels_first and bound.shape == shape[:1]:
            bound = bound[:, None, None]
        return np.broadcast_to(bound, (1, *shape))[0]

    try:
        low, high = map(spread, bounds)
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (low, high): numbers, one per channel, or arrays that "
            f"broadcast to one image of shape {shape}."
        ) from None
    if not (np.all(np.isfinite(high - low) & (low <= high)) and np.any(low < high)):
        raise InputError("bounds must be finite, with low below high.")
    if is_integer:
        info = np.iinfo(dtype)
        low = np.maximum(np.ceil(low), info.min)
        high = np.minimum(np.floor(high), info.max)
    else:
        low, high = low.astype(dtype), high.astype(dtype)
    precision = np.promote_types(dtype, np.float32)
    return low.astype(precision), high.astype(precision)
