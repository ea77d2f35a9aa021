"""The options of a run. They have the same names and forms in every optimizer and driver."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import struct

from zo_l2l_jax.core.bounds import read_bounds
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import lists_as_arrays, spread_over, whole_number
from zo_l2l_jax.core.grid import Grid
from zo_l2l_jax.core.losses import Loss, read_loss
from zo_l2l_jax.core.norms import NORMS, Norm, norm_named
from zo_l2l_jax.core.threat import Threat, grid_spacing
from zo_l2l_jax.core.trees import PyTree, flatten, is_traced

DEFAULT_MAX_EVALS = 4200  # The paper's budget: 200 steps of 21 queries.
DEFAULT_TOL = 1e-8  # Near the root of float64's precision, to which a minimum can be located.


def _option(read: Callable[[str, Any], Any] = lambda _, value: value, static: bool = False) -> Any:
    """`read(name, value)` checks a user's value. Each `static` value has a program of its own."""
    return struct.field(default=None, pytree_node=not static, metadata={"read": read})


def _number(name: str, value: Any, least: float = 0) -> float:
    is_array = getattr(value, "shape", None) == ()
    if not (isinstance(value, numbers.Real) or is_array) or not least <= value < math.inf:
        raise InputError(f"{name} is {value!r:.60}. Give one finite number of at least {least}.")
    return float(value)


def _positive(name: str, value: Any) -> float:
    return _number(name, _lengths(name, value))


def _lengths(name: str, value: Any) -> Any:
    leaves = jax.tree.leaves(lists_as_arrays(value, name))
    if not all(np.all((leaf > 0) & (leaf < math.inf)) for leaf in leaves):
        raise InputError(f"{name} is {value!r:.60}. Give finite numbers above 0.")
    return value


@struct.dataclass
class AttackedInput:
    """What an attack's driver knows of one input, in [0, 1], with None for the rest.

    Attributes:
      limits: the least and the greatest that each value of a query may be.
      margins: those of the clean input.
      starts: inputs that may fool the model, to be tried in order.
      snap: takes a batch of queries to the nearest that the model can be given.
      has_surrogate: whether requests for gradients will be answered.
    """

    limits: tuple[Any, Any] | None = None
    margins: Any = None
    starts: Any = None
    snap: Callable[[Any], Any] | None = struct.field(default=None, pytree_node=False)
    has_surrogate: bool = struct.field(default=False, pytree_node=False)


@struct.dataclass
class Options:
    """What a user or a driver says about a run, with None for the rest. Numbers may be traced.

    Attributes:
      max_evals: the evaluations, or queries, to plan for.
      step_size: the distance expected to the optimum: a number, or in the form of `x0`.
      longest_step: a limit, in the form of `x0`, on first steps that an optimizer chooses itself.
      bounds: in any form that `minimize` takes.
      tol: the distance, in step sizes, within which a minimum is to be found.
      workers: how many points can be evaluated side by side.
      num_residuals: how many residuals a point is answered with, in place of one value.
      jacobian: what their Jacobian is expected to be at the start. All zeros say nothing.
      loss: the name of the loss of each residual, as in SciPy.
      f_scale: the size from which a robust loss treats a residual as an outlier.
      is_equality: for each constraint that `tell` takes, whether it must be 0 or at most 0.
      constraint_tol: by how much a feasible point may miss each of them.
      grid: which variables are whole numbers. Their bounds must be such too.
      has_guess: False if `x0` is no guess at the solution, but only the middle of the bounds.
      rounding_errors: how far each point of the last `ask` was moved on its way to the function.
      norm: measures an attack's distortion.
      epsilon: the most distortion that counts as a success.
      levels: how many evenly spaced values a query may take, or 0 for any.
      attacked: what the driver knows of the input under attack.
    """

    max_evals: Any = _option(functools.partial(_number, least=1))
    step_size: Any = _option(_lengths)
    longest_step: Any = struct.field(default=None, kw_only=True)
    bounds: Any = _option()  # They can be checked only against x0.
    tol: Any = _option(_number)
    workers: int | None = _option(whole_number, static=True)
    num_residuals: int | None = _option(whole_number, static=True)
    jacobian: Any = _option()
    loss: str | None = _option(read_loss, static=True)
    f_scale: Any = _option(_positive)
    is_equality: Any = struct.field(default=None, kw_only=True)
    constraint_tol: Any = struct.field(default=None, kw_only=True, metadata={"read": _number})
    grid: Grid | None = struct.field(default=None, kw_only=True)
    has_guess: Any = struct.field(default=None, kw_only=True)
    rounding_errors: Any = struct.field(default=None, kw_only=True)
    norm: Norm | None = _option(lambda _, name: norm_named(name))
    epsilon: Any = _option(_number)
    levels: int | None = _option(functools.partial(whole_number, least=2), static=True)
    attacked: AttackedInput = AttackedInput()

    def __post_init__(self) -> None:
        if isinstance(self.norm, str):
            object.__setattr__(self, "norm", norm_named(self.norm))

    @classmethod
    def read(cls, **given: Any) -> "Options":
        """Checks a user's options, as far as they are not traced.

        Args:
          **given: the options, by the names of the attributes.
        """
        readers = {field.name: field.metadata.get("read") for field in dataclasses.fields(cls)}
        for name, value in given.items():
            if value is not None and not is_traced(value):
                given[name] = readers[name](name, value)  # type: ignore[misc]
        return cls(**given)

    def __or__(self, other: "Options") -> "Options":
        """These options, replaced by those that `other` has."""
        given = {name: value for name, value in vars(other).items() if value is not None}
        return dataclasses.replace(self, **given)

    @property
    def budget(self) -> Any:
        """`max_evals`, or its default."""
        return DEFAULT_MAX_EVALS if self.max_evals is None else self.max_evals

    def residual_loss(self) -> Loss:
        """`loss` and `f_scale`, by default the plain sum of squares."""
        return Loss(self.loss or "linear", 1.0 if self.f_scale is None else self.f_scale)

    def threat(self, usual_norm: str) -> Threat:
        """What an attack may do.

        Args:
          usual_norm: the name of the norm to use if none was given.
        """
        return Threat(self.norm or NORMS[usual_norm], grid_spacing(self.levels), self.epsilon)

    def box(self, x: PyTree) -> tuple[PyTree, PyTree] | None:
        """The lower and the upper bounds in the form of `x`, if there are any.

        Args:
          x: a pytree of arrays like `x0`. Only their shapes and dtypes are read.
        """
        return None if self.bounds is None else read_bounds(self.bounds, x)

    def steps(self, x: PyTree) -> Any:
        """The step size: one number, by default 1, or a flat vector over the variables of `x`.

        Args:
          x: a pytree of arrays like `x0`. Only their shapes are read.
        """
        if self.step_size is None or np.isscalar(self.step_size):
            return self.step_size or 1.0
        if getattr(self.step_size, "shape", None) == ():
            return self.step_size
        steps = spread_over(x, self.step_size, "step_size")
        return flatten(steps, xp=jax.numpy if is_traced(steps) else np)[0]
