"""Recognising a problem by its values at a few fixed points, to start near its solution."""

from typing import Any, NamedTuple

from zo_l2l_jax.core.values import namespace

_LARGEST_FEATURE = 6.0  # So that one failed or huge value does not outweigh all the others.
_GAP_PADDING = 0.3  # Of the median gap. It keeps the logarithm of the lowest value's gap finite.


class StartRegression(NamedTuple):
    """Kernel regression from a problem's values at the landmarks to where its solution lies.

    Attributes:
      landmarks: the points, one a row.
      usual: the training problems' median value at each.
      spread: how far their values there lie from it.
      emphasis: the weight of each feature in the kernel.
      known: the features of each training problem.
      weights: each training problem's pull on the start.
    """

    landmarks: Any
    usual: Any
    spread: Any
    emphasis: Any
    known: Any
    weights: Any

    def features(self, values: Any) -> Any:
        """How high the values are, then a shape that no scale or offset changes."""
        xp = namespace(values)
        values = xp.where(xp.isfinite(values), values, xp.inf)
        gaps = values - values.min()
        levels = xp.arcsinh((values - self.usual) / self.spread)
        features = xp.concatenate([levels, xp.log(gaps / xp.median(gaps) + _GAP_PADDING)])
        limit = _LARGEST_FEATURE
        return xp.where(xp.isnan(features), limit, xp.clip(features, -limit, limit))

    def kernel(self, features: Any) -> Any:
        """The likeness to each training problem, from 0 to 1."""
        return namespace(features).exp(-((self.known - features[None]) ** 2) @ self.emphasis)

    def shift(self, values: Any) -> Any:
        """From the family's usual start to this problem's. It is 0 for a problem like no other."""
        return self.kernel(self.features(values)) @ self.weights
