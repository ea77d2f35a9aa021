"""From the model of the outputs to the objective: its best step, and what that should gain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import eigh
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import model as models
from zo_l2l_jax.optimizers.minimize.quadratic.knobs import K
from zo_l2l_jax.optimizers.minimize.quadratic.model import Model
from zo_l2l_jax.optimizers.minimize.quadratic.state import Limits, Region, norm
from zo_l2l_jax.optimizers.minimize.quadratic.subproblem import in_ball, in_ball_and_box

_REFINEMENTS = 3

# Takes a gradient and a Hessian. Returns the step, and the Hessian's eigenvalues and vectors.
_Solver = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]


class Forecast(NamedTuple):
    """The objective in the region. Differences of values are in `unit`, and lengths in radii."""

    value: jax.Array  # At the centre.
    unit: jax.Array
    variation: jax.Array  # How much it varies across the region.
    gradient: jax.Array
    curvatures: jax.Array  # In ascending order.
    axes: jax.Array
    step: jax.Array
    gain: jax.Array
    misses: jax.Array  # The error at each point in memory, were it left out.
    spread: Callable[[jax.Array], jax.Array]  # The objective's error, given the outputs'.


def forecast(
    model: Model, region: Region, from_offsets: jax.Array, limits: Limits | None
) -> Forecast:
    """`limits` is None where there are no bounds."""

    def solve(gradient: jax.Array, hessian: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        curvatures, axes = eigh(hessian)
        if limits is None:
            return axes @ in_ball(gradient @ axes, curvatures, 1.0), curvatures, axes
        room = limits.lower - region.centre, limits.upper - region.centre
        rows, slopes = region.radius * region.metric, gradient @ from_offsets
        return in_ball_and_box(gradient, hessian, rows, slopes, *room), curvatures, axes

    return (_of_value if region.residuals is None else _of_squares)(model, solve)


def noise_of_value(region: Region, noise: jax.Array) -> jax.Array:
    """The noise of the objective at the centre, given that of the outputs."""
    return noise if region.residuals is None else _error_of_squares(region.residuals, noise)


def _of_value(model: Model, solve: _Solver) -> Forecast:
    gradient, hessian = model.slopes[:, 0], models.hessian(model, jnp.ones_like(model.level))
    step, curvatures, axes = solve(gradient, hessian)
    gain = -step @ (gradient + hessian @ step / 2)
    return Forecast(
        model.level[0],
        model.unit,
        model.unit,
        gradient,
        curvatures,
        axes,
        step,
        gain,
        model.misses[:, 0],
        lambda error: error,
    )


def _of_squares(model: Model, solve: _Solver) -> Forecast:
    """Takes a Gauss-Newton step, and refines it on the residuals' curved model."""
    level = model.level / model.unit

    def refine(_: int, carry: tuple) -> tuple:
        step, best = carry
        rises, slopes = models.linearized(model, step)
        gain = -rises @ (2 * level + rises)
        best = select(gain > best[1], (step, gain), best)
        hessian = 2 * (slopes @ slopes.T + K["newton"] * models.hessian(model, level + rises))
        return solve(2 * slopes @ (level + rises) - hessian @ step, hessian)[0], best

    gradient = 2 * model.slopes @ level
    step, curvatures, axes = solve(gradient, 2 * model.slopes @ model.slopes.T)
    _, (step, gain) = jax.lax.fori_loop(
        0, _REFINEMENTS + 1, refine, (step, (step, -jnp.inf + 0 * step[0]))
    )
    unit = model.unit**2
    return Forecast(
        model.level @ model.level,
        unit,
        unit * (1 + norm(gradient)),
        gradient,
        curvatures,
        axes,
        step,
        gain,
        2 * model.misses @ model.level + jnp.sum(model.misses**2, axis=1),
        lambda error: _error_of_squares(level, error),
    )


def _error_of_squares(residuals: jax.Array, error: jax.Array) -> jax.Array:
    """Of the sum of squares, if an error of this length is shared out as the residuals are."""
    size = norm(residuals)
    return error * (2 * size * norm((residuals / size) ** 2) + error)
