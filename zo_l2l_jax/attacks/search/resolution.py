"""Keeps an optimizer's differences above the rounding of the images and of the model.

Probes that lie too close to their centre are stretched to a least radius, and the differences
of their margins are shrunk by the same factor. That is a larger `mu`, for any optimizer.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LINE_POINTS = 6  # Four second differences, whose mean is steady enough.
_WIDEST = 0.5  # Half of the range.
_ABOVE_ANY_ROUNDING = 0.02  # Five steps of bfloat16 or of 8-bit pixels.
_LINE_GROWTH = 8  # From a mu of 1e-5, four lines reach that.
# The radius widens quickly, since a flat step is wasted, and narrows slowly, so that it settles.
_MOST_UNCHANGED, _WIDENING, _NARROWING = 0.25, 4, 0.8


def grid_radius(grid_step: float) -> float:
    """The least radius at which most probes land on other values of a grid than their centre."""
    return float(np.float32(min(2 * grid_step, _WIDEST)))


def probe_radius(points: Any) -> Any:
    """The root mean square distance, per value, of the probes from their centre."""
    flat = points.reshape(len(points), -1)
    offsets = flat[1:] - flat[:1]
    return ((offsets**2).sum() / max(offsets.size, 1)) ** 0.5


def stretch(points: jax.Array, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the points with their probes at least `radius` away, and the factor used."""
    own = probe_radius(points)
    gain = jnp.where((own > 0) & (own < radius), radius / own, 1.0)
    return jnp.where(gain > 1, points[:1] + gain * (points - points[:1]), points), gain


def shrink(margins: jax.Array, gain: jax.Array) -> jax.Array:
    """The margins that the unstretched points would have, were the model linear."""
    return jnp.where(gain > 1, margins[:1] + (margins - margins[:1]) / gain, margins)


def adapt_radius(radius: jax.Array, used: jax.Array, unchanged: jax.Array) -> jax.Array:
    """Widens when over a quarter of the probes left the margin `unchanged`; narrows when none did.

    This also gets a search off the plateau where the other classes' probabilities are 0.
    """
    wider = jnp.minimum(used * _WIDENING**unchanged, _WIDEST)
    narrower = jnp.where(unchanged == 0, _NARROWING * radius, radius)
    return jnp.where(unchanged > _MOST_UNCHANGED, wider, narrower)


def measure_least_radius(
    logits_of: Callable[[np.ndarray], np.ndarray], clean: np.ndarray, radius: float, max_lines: int
) -> float:
    """Finds the radius at which the model's rounding no longer drowns its slope.

    Rounding inside a model leaves differences that are wrong rather than zero. It shows on a
    short line of evenly spaced images, where a smooth function's second differences vanish.

    Args:
      logits_of: the model, on a batch of unit images.
      clean: the unit image under attack.
      radius: the optimizer's own radius, the first to be tried.
      max_lines: how many lines of `LINE_POINTS` queries may be spent.

    Returns:
      The least radius, which is 0 if the optimizer's own will do.
    """
    # A direction into the box, so that clipping does not bend the line.
    direction = np.abs(np.random.default_rng(0).standard_normal(clean.shape, np.float32))
    direction = np.where(clean > 0.5, -direction, direction)
    steps = np.arange(LINE_POINTS, dtype=np.float32).reshape(-1, 1, 1, 1)
    least = 0.0
    for _ in range(max_lines):
        if not 0 < radius < _ABOVE_ANY_ROUNDING:
            break
        logits = logits_of(clean + steps * radius * direction)
        slope, bend = (np.mean(np.diff(logits, order, axis=0) ** 2) for order in (1, 2))
        if bend < slope / 2:
            break
        least = radius = min(_LINE_GROWTH * radius, _ABOVE_ANY_ROUNDING)
    return least
