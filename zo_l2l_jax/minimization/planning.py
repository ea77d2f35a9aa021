"""Fitting an optimizer to a problem, as far as the problem has shown itself."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.outcome import (
    DEFAULT_CONSTRAINT_TOL,
    MAX_CONSTRAINED_VARIABLES,
    MAX_CONSTRAINTS,
)
from zo_l2l_jax.minimization.choice import default_optimizer
from zo_l2l_jax.minimization.constraints import Constraints
from zo_l2l_jax.minimization.job import Minimization, padded
from zo_l2l_jax.minimization.reading import Reader
from zo_l2l_jax.minimization.space import Space, make_space
from zo_l2l_jax.minimization.variables import has_discrete

_FLOAT32_CONSTRAINT_TOL = 1.2e-5  # A hundred roundings.
_REMEDY = "Drop optimizer, or give zo.pretrained('quadratic')."


class Plan(NamedTuple):
    """The job for answers of one `shape`, and the space that it works in."""

    space: Space
    job: Minimization
    num_points: int
    shape: tuple[Any, ...]


@dataclasses.dataclass
class Planner:
    """Makes a new plan once the first finite answer has shown its residuals and constraints.

    Attributes:
      x0: the user's start.
      dimension: the number of its variables.
      optimizer: the user's, or None.
      given: the user's options.
      key: the seed's.
      reader: knows the shape of an output.
      constraints: knows their number.
      compiled: whether the objective is compiled into the run.
    """

    x0: Any
    dimension: int
    optimizer: Optimizer | None
    given: Options
    key: jax.Array
    reader: Reader
    constraints: Constraints
    compiled: bool
    _latest: Plan | None = None
    _spaces: dict[Any, tuple[Space, Options]] = dataclasses.field(default_factory=dict)

    def fits(self, plan: Plan) -> bool:
        """Whether the plan's optimizer can be told the answers, as they are now known to be."""
        return plan.shape == self._shape(plan.job.given)

    def plan(self, workers: int | None = None) -> Plan:
        """The plan for this many workers, or for as many as the last one."""
        if workers is None and self._latest is not None and self.fits(self._latest):
            return self._latest
        self.given |= Options(workers=workers)
        optimizer = self._chosen()
        if (needs := optimizer.needs) not in self._spaces:
            given = optimizer.options | self.given
            self._spaces[needs] = make_space(self.x0, given, needs, self.compiled)
        space, options = self._spaces[needs]
        options |= Options(workers=self.given.workers)
        num_residuals, is_equality = shape = self._shape(optimizer)
        if num_residuals:  # The run applies the loss itself.
            options |= Options(num_residuals=num_residuals, loss="linear")
        if is_equality is not None:
            rows = padded(np.array(is_equality, bool), False)
            options |= Options(is_equality=rows, constraint_tol=self.constraint_tol(space))
        job = Minimization(optimizer, options, self.key, space.origin)
        self._latest = Plan(space, job, job.optimizer.num_points, shape)
        return self._latest

    def constraint_tol(self, space: Space) -> float:
        """By how much a feasible point may miss a constraint."""
        own = Options() if self.optimizer is None else self.optimizer.options
        if (tol := (own | self.given).constraint_tol) is not None:
            return tol
        is_wide = all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(space.start))
        return DEFAULT_CONSTRAINT_TOL if is_wide else _FLOAT32_CONSTRAINT_TOL

    def _shape(self, optimizer: Optimizer) -> tuple[Any, ...]:
        shape, constraints = self.reader.shape, self.constraints
        return (
            shape[0] if shape and optimizer.needs.takes_residuals else None,
            constraints.is_equality.tolist() if constraints.exist else None,
        )

    def _chosen(self) -> Optimizer:
        is_constrained, is_discrete = self.constraints.exist, has_discrete(self.x0)
        count = len(self.constraints.is_equality)
        if is_constrained and self.dimension > MAX_CONSTRAINED_VARIABLES:
            raise InputError(
                f"x0 has {self.dimension} variables, and a problem with constraints may have at "
                f"most {MAX_CONSTRAINED_VARIABLES}. Fix some, or use bounds and a penalty."
            )
        if count > MAX_CONSTRAINTS:
            raise InputError(
                f"There are {count} constraints, counting each side, and at most {MAX_CONSTRAINTS} "
                "are taken. Give the largest of each group of them."
            )
        optimizer = self.optimizer or default_optimizer(
            self.dimension,
            int(self.given.budget),
            bool(self.reader.shape),
            is_plain=not (is_constrained or is_discrete),
        )
        needs = optimizer.needs
        if is_constrained and not needs.takes_constraints:
            raise InputError(f"This optimizer takes no constraints. {_REMEDY}")
        if is_discrete and not (needs.takes_grid and needs.takes_points):
            raise InputError(f"This optimizer takes no integers or choices. {_REMEDY}")
        return optimizer
