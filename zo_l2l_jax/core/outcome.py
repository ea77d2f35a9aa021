"""An answer that holds constraints beside the value, and what it means to meet them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.values import as_array, namespace, read_values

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


def read_outcome(
    told: Any, count: int, num_residuals: int | None, is_equality: Any = None
) -> Outcome:
    """What `tell` was given for `count` points, with all constraints in one array of rows."""
    value, *given = told if isinstance(told, Outcome) else (told,)
    value = read_values(value, (count,) if num_residuals is None else (count, num_residuals))
    parts = [as_array(part) for part in given if part is not None]
    expected = 0 if is_equality is None else len(is_equality)
    has_rows = all(part.shape[:1] == (count,) for part in parts if part.size)
    if not has_rows or sum(part.size for part in parts) != count * expected:
        raise InputError(
            f"tell got constraints of shapes {[part.shape for part in parts]}. Give an Outcome "
            f"with a row of {expected} for each of the {count} points, or make the optimizer with "
            "other num_constraints and num_equalities."
        )
    if not expected:
        return Outcome(value)
    xp = jax.numpy if any(isinstance(part, jax.Array) for part in parts) else np
    rows = [part.reshape(count, part.size // count) for part in parts]
    return Outcome(value, xp.concatenate(rows, axis=1))


def with_value(told: Any, function: Callable[[Any], Any]) -> Any:
    """Applies `function` to the values or residuals, whether or not they are in an `Outcome`."""
    return (
        told._replace(value=function(told.value)) if isinstance(told, Outcome) else function(told)
    )
