"""The keyword arguments of `attack`, checked, and the defaults that follow from them."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import Norm, norm_named
from zo_l2l_jax.core.optimizer import Optimizer, check_pairing
from zo_l2l_jax.pretrained.loader import pretrained

KINDS_OF_FEEDBACK = ("scores", "labels")
CUSTOM = "custom"  # What a result calls an optimizer that the user gave.
_shipped = functools.cache(pretrained)


@dataclasses.dataclass(frozen=True)
class AttackOptions:
    """See `attack`. `has_own_gradients` says whether the surrogate is the model itself."""

    max_queries: int
    optimizer: Optimizer | None
    bounds: Any
    seed: int
    norm: str | None
    epsilon: Any
    surrogate: Any
    feedback: str | None
    starts: Any
    fixed: Any
    rules: Any
    stop_at: float | None
    distortion_weight: float
    preprocess: Callable[[Any], Any] | None
    single_score: str | None
    layout: str | None
    batch_size: int | None
    compiled: bool | None
    chunk_size: int | None
    first_index: int
    progress: bool
    has_own_gradients: bool = False

    def __post_init__(self) -> None:
        if self.feedback not in (None, *KINDS_OF_FEEDBACK):
            raise InputError(f"feedback is {self.feedback!r}. Use 'scores' or 'labels'.")
        if self.optimizer is not None:
            examples = "zo.pretrained('min_distortion') or zo.zo_adam(0.01)"
            check_pairing(self.optimizer, "attack", ("values", "margins", "labels"), examples)
        self._check_numbers()
        if self.feedback not in (None, self.required_feedback):
            raise InputError(
                f"feedback is {self.feedback!r}, but this optimizer or surrogate works with "
                f"{self.required_feedback}. Leave out one of them."
            )
        needs = (self.optimizer or self.optimizer_for("scores")).needs
        if self.radius is None and (needs.radius or self.surrogate is not None):
            what = "This optimizer" if needs.radius else "A surrogate"
            raise InputError(f"{what} works within a given radius. Set epsilon=, such as 4 / 255.")
        if self.surrogate is not None and not needs.takes_gradients:
            raise InputError(
                "This optimizer cannot use a surrogate. Leave out optimizer= or surrogate=."
            )
        self.norm_for("scores")

    @property
    def radii(self) -> list[Any]:
        """Those in `epsilon`, or else the one that the optimizer was made with, if any."""
        given = self.epsilon
        if given is None and self.optimizer is not None:
            given = self.optimizer.options.epsilon
        if isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1:
            return list(given)
        return [] if given is None else [given]

    @property
    def radius(self) -> float | None:
        """The largest of them."""
        return max(self.radii, default=None)

    def for_each_radius(self) -> list["AttackOptions"]:
        """The options of an attack within each radius alone, from the smallest."""
        distinct = sorted({float(radius): radius for radius in self.radii}.values())
        return [dataclasses.replace(self, epsilon=radius) for radius in distinct] or [self]

    @property
    def required_feedback(self) -> str | None:
        """The kind of feedback that the arguments call for, if they do."""
        if self.optimizer is not None:
            return "labels" if self.optimizer.needs.feedback == "labels" else "scores"
        return self.feedback if self.surrogate is None else "scores"

    def norm_for(self, feedback: str) -> Norm:
        own = None if self.optimizer is None else self.optimizer.options.norm
        usual = norm_named("l2" if feedback == "labels" else "l1")
        norm = (own or usual) if self.norm is None else norm_named(self.norm)
        if own is not None and own.name != norm.name:
            raise InputError(
                f"norm is {self.norm!r}, but the optimizer was made for {own.name!r}. Give the "
                "norm only once."
            )
        return norm

    def attacker_for(self, feedback: str, are_rows: bool = False) -> str:
        """Its name in `pretrained`, or `CUSTOM`."""
        if self.optimizer is not None and feedback == self.required_feedback:
            return CUSTOM
        if feedback == "labels":
            return "tabular" if are_rows else "boundary_walk"
        return "min_distortion" if self.radius is None else "portfolio"

    def optimizer_for(self, feedback: str, are_rows: bool = False) -> Optimizer:
        name = self.attacker_for(feedback, are_rows)
        return self.optimizer if self.optimizer and name == CUSTOM else _shipped(name)

    def _check_numbers(self) -> None:
        for name in ("max_queries", "batch_size", "chunk_size", "first_index"):
            count, least = getattr(self, name), int(name != "first_index")
            is_left_out = count is None and name in ("batch_size", "chunk_size")
            if not is_left_out and not (isinstance(count, int | np.integer) and count >= least):
                raise InputError(f"{name} is {count!r}. Give a whole number, at least {least}.")
        is_whole = "int" in str(getattr(self.seed, "dtype", "")) or isinstance(self.seed, int)
        if not is_whole or np.ndim(self.seed):
            raise InputError(f"seed is a {type(self.seed).__name__}. Give a whole number.")
        if not all(map(_is_radius, self.radii)) or not (self.radii or self.epsilon is None):
            raise InputError(
                f"epsilon is {self.radius if self.epsilon is None else self.epsilon!r}. Give a "
                "number above 0, such as 4 / 255, or a list of them."
            )
        if self.stop_at is not None and not self.stop_at >= 0:
            raise InputError(f"stop_at is {self.stop_at!r}. Give a distortion of 0 or more.")
        if not 0 <= self.distortion_weight < math.inf:
            raise InputError(f"distortion_weight is {self.distortion_weight!r}. Give 0 or more.")


def _is_radius(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) or getattr(value, "ndim", 1) == 0
    return is_number and 0 < value < math.inf
