"""An answer that holds constraints beside the value, and what it means to meet them."""

from typing import Any, NamedTuple

from zo_l2l_jax.core.values import namespace

DEFAULT_CONSTRAINT_TOL = 1e-6  # As in SciPy's SLSQP.
# A step solves about thirty linear systems, each built from all constraints and variables.
MAX_CONSTRAINTS, MAX_CONSTRAINED_VARIABLES = 1000, 100


class Outcome(NamedTuple):
    """What one simulation gives: a value, and the constraints on it.

    Attributes:
      value: the number to minimize or, in a fit, the residuals.
      constraints: numbers that must be at most 0.
      equalities: numbers that must be 0.
    """

    value: Any
    constraints: Any = None
    equalities: Any = None


def violations(constraints: Any, is_equality: Any) -> Any:
    """By how much each constraint is missed, in NumPy or JAX."""
    xp = namespace(constraints)
    is_equality = xp.broadcast_to(is_equality, constraints.shape)
    return xp.where(is_equality, abs(constraints), xp.maximum(constraints, 0))
