"""The model's best step under constraints and on a grid, and the merit function that judges it.

The step lowers the objective as far as the modelled constraints allow or, if they cannot be met
within the region, lowers their violation. The merit is the exact L1 penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.linalg import eigh
from zo_l2l_jax.core.outcome import violations
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import model as models
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, largest, norm
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import Forecast, error_of_squares
from zo_l2l_jax.optimizers.minimize.quadratic.interior_point import minimize_penalty
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.model import Model
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search

# The objective and each constraint are scaled to vary by 1 across the region. The constants were
# tuned on the development half of CUTEst.
_ELASTIC = 1e4  # The price of a violation, far above any usual multiplier.
_RIGID = 1e4  # Times that, for the bounds and the region's edge.
_PER_MULTIPLIER, _LEAST_PENALTY = 1.1, 0.01  # A penalty above its multiplier makes the merit exact.
_FADING = 0.5  # The most that a penalty falls in a step, so that one wild model does not decide.
_FAR_BOUND = 10.0  # In radii. It stands for any that is farther.
_REACH = 3  # In radii. A variable whose next whole number lies farther stays where it is.
_ROUNDINGS = 48  # Of a step to the grid, shaken by up to two thirds of a cell. The model picks one.
_ROUNDING_PENALTY = 3  # On their violations, which the real variables may yet make up for.


class _Problem(NamedTuple):
    """The scaled models, as functions of the step."""

    model: Model
    are_residuals: bool
    size: jax.Array  # Of the objective's variation, in the forecast's unit.
    constraints: Model
    is_equality: jax.Array

    def objective(self, step: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Its rise, gradient and Hessian."""
        rises, slopes = models.linearized(self.model, step)
        if self.are_residuals:
            level = self.model.level / self.model.unit
            curved = slopes @ slopes.T + models.hessian(self.model, level + rises, step)
            terms = rises @ (2 * level + rises), 2 * slopes @ (level + rises), 2 * curved
        else:
            terms = rises[0], slopes[:, 0], models.hessian(self.model, jnp.ones_like(rises), step)
        return jax.tree.map(lambda term: term / self.size, terms)

    def levels(self, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constraints and their gradients."""
        rises, slopes = models.linearized(self.constraints, step)
        return self.constraints.level / self.constraints.unit + rises, slopes

    def missed(self, step: jax.Array) -> jax.Array:
        return violations(self.levels(step)[0], self.is_equality)


def forecast(
    model: Model, search: Search, from_offsets: jax.Array, limits: Limits, draws: jax.Array
) -> Forecast:
    """Like `forecast.forecast`, with gains of the merit under the penalties that it returns."""
    problem, zero = _scaled(model, search), jnp.zeros_like(search.best)
    if limits.grid is None:
        step, multipliers = _solve(problem, search, limits, zero)
    else:
        step, multipliers = _solve_on_grid(problem, search, from_offsets, limits, draws)

    rise, _, hessian = problem.objective(step)
    before, after = problem.missed(zero), problem.missed(step)
    # Where the constraints cannot be met, the multipliers only repeat the price of a violation.
    is_met = jnp.all(jnp.abs(multipliers) < _ELASTIC / 2)
    penalties = jnp.where(is_met, _PER_MULTIPLIER * jnp.abs(multipliers) + _LEAST_PENALTY, 1)
    # The merit must fall by at least half of what its penalty does.
    relief = penalties @ (before - after)
    penalties *= jnp.clip(jnp.where(relief > 0, 2 * rise / relief, 1), 1, _ELASTIC)
    hessian += models.hessian(problem.constraints, jnp.clip(multipliers, -penalties, penalties))
    curvatures, axes = eigh(hessian * problem.size)

    unit = model.unit**2 if problem.are_residuals else model.unit
    to_own = unit * problem.size / problem.constraints.unit
    if search.merit is not None:
        fading = _FADING * (search.record.spent > len(zero) + 1)
        penalties = jnp.maximum(penalties, fading * search.merit.penalties / to_own)
    level, weight = model.level / model.unit, jnp.sum(penalties, where=before + after > 0)
    return Forecast(
        value=model.level @ model.level if problem.are_residuals else model.level[0],
        unit=unit,
        variation=unit * (problem.size + 1),
        signal=problem.size**0.5 if problem.are_residuals else problem.size,
        gradient=problem.objective(zero)[1] * problem.size,
        curvatures=curvatures,
        axes=axes,
        step=step,
        gain=problem.size * (penalties @ (before - after) - rise),
        misses=model.misses[:, 0],
        error=lambda error: (
            (error_of_squares(level, error) if problem.are_residuals else error)
            + error * weight * problem.size
        ),
        penalties=penalties * to_own,
        restores=jnp.sum(after) < jnp.sum(before) / 2,
    )


def _scaled(model: Model, search: Search) -> _Problem:
    if search.merit is None:  # A grid alone.
        none = model.level[:0]
        constraints, is_equality = model.of_outputs(slice(0), none, none), none > 0
    else:
        sizes = norm(model.constraints.slopes, 0) + 1e-3
        constraints, is_equality = model.constraints.in_units(sizes), search.merit.is_equality
    one = jnp.ones_like(model.unit)
    problem = _Problem(model, search.region.residuals is not None, one, constraints, is_equality)
    _, gradient, hessian = problem.objective(jnp.zeros_like(search.best))
    size = norm(gradient) + norm(hessian) / len(gradient) ** 0.5
    return problem._replace(size=jnp.where(size > epsilon(size), size, 1))


def _solve(
    problem: _Problem, search: Search, limits: Limits, start: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best step within the bounds and the region, which is widened to hold `start`."""
    region, count = search.region, len(problem.is_equality)
    widths = region.radius * norm(region.metric, 1)
    rows = region.radius * region.metric / widths[:, None]
    rows = jnp.concatenate([-rows, rows]).T
    room = jnp.stack([region.centre - limits.lower, limits.upper - region.centre]) / widths
    room, square = jnp.minimum(room.ravel(), _FAR_BOUND), jnp.maximum(start @ start, 1)
    eye = np.eye(len(start), dtype=np.float32)

    def derivatives(step: jax.Array, multipliers: jax.Array) -> tuple[jax.Array, ...]:
        (_, gradient, hessian), (levels, slopes) = problem.objective(step), problem.levels(step)
        hessian += models.hessian(problem.constraints, multipliers[:count], step)
        return (
            gradient,
            jnp.concatenate([levels, step @ rows - room, (step @ step - square)[None] / 2]),
            jnp.concatenate([slopes, rows, step[:, None]], axis=1),
            hessian + multipliers[-1] * eye,
        )

    padding = (0, len(room) + 1)
    above = jnp.pad(jnp.ones(count, start.dtype), padding, constant_values=_RIGID) * _ELASTIC
    below = jnp.pad(problem.is_equality.astype(start.dtype), padding) * _ELASTIC
    step, multipliers = minimize_penalty(derivatives, start, above, below, 0.1 * _ELASTIC)  # type: ignore[arg-type]
    step *= jnp.minimum(square**0.5 / norm(step), 1)
    return select(jnp.isfinite(step).all(), (step, multipliers[:count]), (start, 0 * below[:count]))


def _solve_on_grid(
    problem: _Problem, search: Search, from_offsets: jax.Array, limits: Limits, draws: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solves as if all variables were real, rounds, and solves again for those that are."""
    region = search.region
    to_offsets = region.radius * region.metric
    cells = limits.nearest(region.centre, 1) - limits.nearest(region.centre, -1)
    is_out_of_reach = limits.is_discrete & (cells / 2 * norm(from_offsets, 0) > _REACH)
    limits = limits.holding(is_out_of_reach, region.centre)
    turns = np.arange(_ROUNDINGS, dtype=np.float32)[:, None]
    jitter = jnp.sin(turns * (1 + draws[0])) * cells / 3 * limits.is_discrete

    def merit(step: jax.Array) -> jax.Array:
        return problem.objective(step)[0] + _ROUNDING_PENALTY * problem.missed(step).sum()

    def solve_and_round(
        stage: jax.Array, carry: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        point = region.centre + to_offsets @ carry[0]
        held = limits.holding(limits.is_discrete & (stage > 0), point)
        step, multipliers = _solve(problem, search, held, carry[0])
        points = held.nearest(region.centre + to_offsets @ step + jitter)
        steps = (points - region.centre) @ from_offsets.T
        return steps[largest(-jax.vmap(merit)(steps), 1)[0]], multipliers

    start = 0 * region.centre, 0 * problem.constraints.level
    return jax.lax.fori_loop(0, 2, solve_and_round, start)
