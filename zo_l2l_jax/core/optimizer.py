"""The contract between an optimizer and whatever drives it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from flax import struct

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.threat import Threat

PyTree = Any


@dataclasses.dataclass(frozen=True)
class Needs:
    """What an optimizer declares about itself, so that no driver has to know its type.

    Attributes:
      feedback: what `tell` takes: a function's "values", a classifier's "margins", or with
        "labels" whether each query fooled it.
      norm: the norm that an attacker is bound to, or None if the driver may choose.
      finite_values: it needs help to leave a region where the function is NaN or infinite.
      centred: it searches around 0, in units of the distance expected to the optimum.
      step_size: that distance, if the optimizer was given one.
      knows_scale: it has learned the variables' sizes, and must get them unscaled.
      ignores_offset: it reads only the differences between the values of one step.
      ignores_scale: it reads only their ratios.
      radius: it attacks within a given radius, and cannot seek the least distortion.
      takes_gradients: it can use a surrogate. If there is one, its state holds a `GradientRequest`
        as `request` after each `ask`, and `tell` takes a pair of the margins and that gradient.
      float64: it can use points and values of that precision, whatever JAX's mode.
    """

    feedback: str = "values"
    norm: str | None = None
    finite_values: bool = True
    centred: bool = False
    step_size: float | None = None
    ignores_offset: bool = False
    ignores_scale: bool = False
    radius: bool = False
    takes_gradients: bool = False
    float64: bool = False
    knows_scale: bool = False


class GradientRequest(NamedTuple):
    """Asks for the gradient, at `image`, of a surrogate's margins summed with these `weights`.

    Unless it `is_due`, the answer is zeros and costs nothing.
    """

    is_due: Any
    image: Any
    weights: Any


@struct.dataclass
class Conditions:
    """What a driver knows of a run, with None for the rest. The numbers may be traced.

    Attributes:
      budget: the evaluations that the run may make.
      step_size: the distance expected to the optimum, in the optimizer's coordinates.
      bounds: the lower and the upper bounds, in those coordinates.
      threat: what an attack may do to an image.
      clean_margins: the margins of the image under attack.
      starts: images that may fool the model, to be tried in order.
      snap: takes a batch of images to the nearest that the model can be given.
      has_surrogate: whether requests for gradients will be answered.
      tol: the distance, in step sizes, within which a minimum is to be found.
      resolution: the least distance, in step sizes, that the function's argument can express.
      workers: how many points can be evaluated side by side.
    """

    budget: Any = None
    step_size: Any = None
    bounds: tuple[PyTree, PyTree] | None = None
    threat: Threat | None = None
    clean_margins: Any = None
    starts: Any = None
    snap: Callable[[Any], Any] | None = struct.field(default=None, pytree_node=False)
    has_surrogate: bool = struct.field(default=False, pytree_node=False)
    tol: Any = None
    resolution: Any = None
    workers: int | None = struct.field(default=None, pytree_node=False)


class Verdict(NamedTuple):
    """What an optimizer makes of its run so far.

    Attributes:
      x: the point that it takes for the best.
      fun: the value that it was told there. Only a noisy run needs one.
      is_noisy: the values are noisy, so `x` is a better answer than the lowest draw.
      has_converged: more steps are unlikely to gain anything.
    """

    x: PyTree
    fun: Any = math.inf
    is_noisy: Any = False
    has_converged: Any = False


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A zeroth-order optimizer: three pure functions that work under jit, vmap and scan.

    Attributes:
      init: `(key, x0) -> state`. `x0` is any pytree, and `state.x` the current point.
      ask: `state -> (points, state)`. Every leaf of `points` has a leading axis of queries.
      tell: `(state, values) -> state`, given the objective's value at each point.
      num_points: how many points each `ask` returns, one or more. If there are several, the
        first is the centre of the others.
      moves: the repeating pattern of rounds of ask and tell that move `state.x`.
      needs: for the drivers: what it must be told, and what it copes with.
      prepare: for the drivers: `(optimizer, conditions) -> optimizer` fits it to one run.
      verdict: for the drivers: `state -> Verdict`.
    """

    init: Callable[[jax.Array, PyTree], Any]
    ask: Callable[[Any], tuple[PyTree, Any]]
    tell: Callable[[Any, Any], Any]
    num_points: int
    moves: tuple[bool, ...] = (True,)
    needs: Needs = dataclasses.field(default=Needs(), kw_only=True)
    prepare: Callable[[Any, Conditions], "Optimizer"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    verdict: Callable[[Any], Verdict] = dataclasses.field(
        default=lambda state: Verdict(state.x), kw_only=True
    )

    def under(self, conditions: Conditions) -> "Optimizer":
        """This optimizer, fitted to what a driver knows of the run."""
        return self if self.prepare is None else self.prepare(self, conditions)


def check_pairing(optimizer: Any, driver: str, offered: tuple[str, ...], examples: str) -> None:
    """Refuses what is no optimizer, or one that needs feedback which `driver` cannot give."""
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optimizer, such as {examples}.")
    if optimizer.needs.feedback not in offered:
        raise InputError(
            f"This optimizer must be told a classifier's {optimizer.needs.feedback}, but {driver} "
            f"has only {' or '.join(offered)}. Give another, such as {examples}."
        )
