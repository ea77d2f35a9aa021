"""A run's options as the search needs them: flat, and in the widest floats."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.core.bounds import usual_steps
from zo_l2l_jax.core.grid import Grid
from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.optimizers.minimize.quadratic import survey
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Design, Limits
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.scaling import first_steps
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    Merit,
    Search,
    empty_archive,
    first_plan,
    start,
)

_FIRST_SURVEY = 5  # Times the number of variables plus one, if the start is no guess.
_BOUND_SLACK = 1e-6  # A driver rounds a whole bound outwards.


@struct.dataclass
class Settings:
    """The fields are those of `Options`, with their defaults filled in."""

    params: Params | None
    bounds: tuple[PyTree, PyTree] | None  # In the form of x.
    step_size: Any  # A number, or a flat vector.
    tol: Any
    jacobian: Any
    longest_step: PyTree | None
    grid: Grid | None
    is_equality: Any
    constraint_tol: Any
    has_guess: Any
    max_evals: Any
    rounding_errors: Any
    num_points: int = struct.field(pytree_node=False)
    num_residuals: int | None = struct.field(pytree_node=False)
    design: Design = struct.field(pytree_node=False)

    def flat_bounds(self) -> list[Any]:
        sides: Any = [-math.inf, math.inf]
        if self.bounds is not None:
            sides = [flatten(side, float)[0] for side in self.bounds]
        if self.grid is None:
            return sides
        is_whole = self.grid.is_discrete & (self.grid.log_start == 0)
        inward = jnp.ceil(sides[0] - _BOUND_SLACK), jnp.floor(sides[1] + _BOUND_SLACK)
        return [jnp.where(is_whole, *each) for each in zip(inward, sides, strict=True)]

    def limits(self, origin: jax.Array, x: PyTree) -> Limits:
        """In step sizes from `origin`, for variables of the dtypes of `x`."""
        sides = self.flat_bounds()
        lower, upper, zero = ((side - origin) / self.step_size for side in (*sides, 0))
        finest = 2 * max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
        return Limits(
            lower=lower,
            upper=upper,
            zero=zero,
            usual=usual_steps(origin, *sides)[0] / self.step_size,
            one=jnp.ones_like(origin) / self.step_size,
            tol=jnp.maximum(jnp.asarray(self.tol, float), finest),
            budget=jnp.asarray(self.max_evals, float),
            precision=2 * finest,
            grid=self._wide_grid(),
        )

    def first_search(self, x0: PyTree) -> tuple[jax.Array, Search]:
        """The origin, which is the allowed point nearest to `x0`, and the search from there."""
        origin, grid = flatten(x0, float)[0], self._wide_grid()
        origin = jnp.clip(origin if grid is None else grid.snap(origin), *self.flat_bounds())
        search = start(origin.size, self.num_points, origin.dtype, self.num_residuals)
        units = self._first_units(origin) if self.design.finds_scales else search.scales.units
        if grid is not None:  # A first probe must reach the next whole number.
            cells = (grid.snap(origin, 1) - origin) / search.rules.first_probe
            units = jnp.maximum(units, cells / self.step_size)
        points = self.limits(origin, x0).in_units(units).about(search.best, search.points)
        search = search._replace(points=points, scales=search.scales._replace(units=units))
        if self.is_equality is not None:
            search = self._with_constraints(search)
        if self.design.may_restart:
            form = origin.size, origin.dtype
            search = search._replace(archive=empty_archive(*form), plan=first_plan(*form))
            length = jnp.where(self.has_guess, 0, _FIRST_SURVEY * (origin.size + 1))
            search = survey.begin(search, length)
        return origin, search

    def _first_units(self, origin: jax.Array) -> jax.Array:
        units = first_steps(origin, *self.flat_bounds())
        if self.longest_step is not None:
            units = jnp.minimum(units, flatten(self.longest_step, float)[0])
        return jnp.where(self.has_guess, units, usual_steps(origin, *self.flat_bounds())[0])

    def _with_constraints(self, search: Search) -> Search:
        is_equality = jnp.asarray(self.is_equality, bool)
        zeros = np.zeros((len(search.memory.ages), len(is_equality)), search.best.dtype)
        tol = jnp.asarray(self.constraint_tol, float)
        return search._replace(
            memory=search.memory._replace(constraints=zeros),
            region=search.region._replace(constraints=zeros[0]),
            merit=Merit(is_equality, tol, zeros[0], search.best_value, zeros[0, 0]),
        )

    def _wide_grid(self) -> Grid | None:
        return self.grid and self.grid._replace(log_start=jnp.asarray(self.grid.log_start, float))
