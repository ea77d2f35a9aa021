"""From the model of the outputs to the objective: its best step, and what that should gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import eigh
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import model as models
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.model import NOISE, Model
from zo_l2l_jax.optimizers.minimize.quadratic.state import Region, Search
from zo_l2l_jax.optimizers.minimize.quadratic.subproblem import in_ball, in_ball_and_box

_REFINEMENTS = 3  # Of a Gauss-Newton step. Each costs a factorization, and more gained nothing.

# Takes a gradient and a Hessian. Returns the step, and the Hessian's eigenvalues and vectors.
_Solver = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]


class Forecast(NamedTuple):
    """The objective in the region. Differences of values are in `unit`, and lengths in radii."""

    value: jax.Array  # At the centre.
    unit: jax.Array
    variation: jax.Array  # How much the objective varies across the region.
    signal: jax.Array  # How much the outputs do, in the model's unit.
    gradient: jax.Array
    curvatures: jax.Array  # In ascending order.
    axes: jax.Array
    step: jax.Array
    gain: jax.Array
    misses: jax.Array  # The error at each point in memory, were it left out.
    error: Callable[[jax.Array], jax.Array]  # The objective's error, given the outputs'.
    penalties: Any = None  # Of the constraints, in the objective's own unit.
    restores: Any = False  # The step removes most of their violation.


class _Candidate(NamedTuple):
    step: jax.Array
    gain: jax.Array
    residuals: jax.Array
    slopes: jax.Array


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


def noise_of_value(search: Search) -> jax.Array:
    """The standard deviation of the objective at the centre."""
    noise = jnp.where(search.is_noisy, jnp.exp(search.log_variances[NOISE] / 2), 0)
    residuals = search.region.residuals
    return noise if residuals is None else error_of_squares(residuals, noise)


def _of_value(model: Model, solve: _Solver) -> Forecast:
    gradient, hessian = model.slopes[:, 0], models.hessian(model, jnp.ones_like(model.level))
    step, curvatures, axes = solve(gradient, hessian)
    return Forecast(
        value=model.level[0],
        unit=model.unit,
        variation=model.unit,
        signal=norm(gradient) + jnp.abs(curvatures).mean() / 2,
        gradient=gradient,
        curvatures=curvatures,
        axes=axes,
        step=step,
        gain=-step @ (gradient + hessian @ step / 2),
        misses=model.misses[:, 0],
        error=lambda error: error,
    )


def _of_squares(model: Model, solve: _Solver) -> Forecast:
    """Takes a Gauss-Newton step, and refines it by Newton's method on the curved residuals.

    So the step follows a bent valley, and allows for residuals that stay large.
    """
    level = model.level / model.unit

    def at(step: jax.Array) -> _Candidate:
        rises, slopes = models.linearized(model, step)
        return _Candidate(step, -rises @ (2 * level + rises), level + rises, slopes)

    def refine(_: int, carry: tuple[_Candidate, _Candidate]) -> tuple[_Candidate, _Candidate]:
        (step, _gain, residuals, slopes), best = carry
        hessian = 2 * (slopes @ slopes.T + models.hessian(model, residuals))
        refined = at(solve(2 * slopes @ residuals - hessian @ step, hessian)[0])
        return refined, select(refined.gain > best.gain, refined, best)

    gradient = 2 * model.slopes @ level
    gauss_newton = 2 * model.slopes @ model.slopes.T
    step = solve(gradient, gauss_newton)[0]
    # Where a slope vanishes and its residual does not, only the second term limits the step.
    curvatures, axes = eigh(gauss_newton + 2 * models.hessian(model, level))
    best = jax.lax.fori_loop(0, _REFINEMENTS, refine, (at(step),) * 2)[1]
    return Forecast(
        value=model.level @ model.level,
        unit=model.unit**2,
        variation=model.unit**2 * (1 + norm(gradient)),
        signal=jnp.sqrt(jnp.abs(curvatures).mean() / 2),
        gradient=gradient,
        curvatures=curvatures,
        axes=axes,
        step=best.step,
        gain=best.gain,
        misses=2 * model.misses @ model.level + jnp.sum(model.misses**2, axis=1),
        error=lambda error: error_of_squares(level, error),
    )


def error_of_squares(residuals: jax.Array, error: jax.Array) -> jax.Array:
    """Of the sum of squares, if an error of this length is shared out as the residuals are."""
    size = norm(residuals)
    return error * (2 * size * norm((residuals / size) ** 2) + error)
