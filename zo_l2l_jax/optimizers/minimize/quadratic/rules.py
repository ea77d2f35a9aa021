"""The constants that differ between minimizing a value and fitting residuals.

All were tuned on the development half of CUTEst and on NIST's regressions.
"""

import math
from typing import NamedTuple


class Rules(NamedTuple):
    """Lengths are in radii.

    Attributes:
      memory: the most points kept are this many for each variable plus ten, or the second number.
      first_probe: the distance of the first point along each variable.
      probe: the distance of a later point that improves the model, unless there is noise.
      log_variances: where the model's parts start, in the order of `model.py`.
      doubt_after_failure: the log of the model's doubt above which a failed step is followed by a
        probe. Below it the model is taken for sure, and the radius is blamed.
      doubt_after_success: the same after a step that went well.
      large_gain: a step that gains this share of the value is worth taking, however short.
      futile_shrink: the factor on the radius when no step is worth taking.
      noise_allowance: the rise, in standard deviations of noise, at which a step is still taken.
      faint_signal: below this ratio of the outputs' variation to their noise, the region grows.
      faint_growth: by about this share at each step.
      descents_by_model: after so many descents, later ones begin by sampling.
      returns_to_start: every second descent begins near the start, rather than near the best point.
    """

    memory: tuple[int, int]
    first_probe: float
    probe: float
    log_variances: tuple[float, ...]
    doubt_after_failure: float
    doubt_after_success: float
    large_gain: float
    futile_shrink: float
    noise_allowance: float
    faint_signal: float
    faint_growth: float
    descents_by_model: int
    returns_to_start: bool


# Curvature shows in a value only across the whole region.
FOR_A_VALUE = Rules(
    memory=(3, 80),
    first_probe=1.0,
    probe=1.0,
    log_variances=(0, 0, 0, -3, -6, -6, 0),
    doubt_after_failure=0.0,
    doubt_after_success=4.0,
    large_gain=math.inf,
    futile_shrink=0.3,
    noise_allowance=0.0,
    faint_signal=10.0,
    faint_growth=0.1,
    descents_by_model=2,
    returns_to_start=False,
)

# Residuals are nearly linear, and their slopes alone give the curvature. So short probes suffice,
# the model deserves more trust, and a descent is cheap. A fit's start is usually a real guess.
# Noise in the slopes is multiplied by the residuals, so it needs a wide region.
FOR_RESIDUALS = Rules(
    memory=(2, 50),
    first_probe=0.4,
    probe=0.2,
    log_variances=(-2, -2, -2, -5, -8, -11, 0, -4),
    doubt_after_failure=1.0,
    doubt_after_success=7.0,
    large_gain=0.01,
    futile_shrink=0.1,
    noise_allowance=1.0,
    faint_signal=100.0,
    faint_growth=0.3,
    descents_by_model=4,
    returns_to_start=True,
)
