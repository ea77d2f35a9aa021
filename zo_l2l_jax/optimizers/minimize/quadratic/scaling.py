"""Each variable's scale: guessed from its start and bounds, and corrected by its first probe."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.bounds import usual_steps
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Answers, outputs
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search

# These were tuned on the development half of CUTEst and on NIST's regressions.
_SHARE_OF_START = 0.5
_GENEROUS = 30  # Bounds that suggest this many times the start's step say less than it does.
# A probe's effect is the change of the outputs over their size. Beyond the first number of a pair,
# the probe is made again, at the distance that should give the second.
_UNFELT, _FELT = 1e-4, 1e-2
_EXPLOSIVE, _STRONG = 1e4, 1e2
_WILD = 1e6  # The same limit for a constraint, whose value near 0 says nothing of its size.
_MOST_SHRINK = 1e-3  # An explosion may be exponential, which says little of the right distance.
_AFTER_FAILURE, _AFTER_FAILURES = 0.25, 0.01  # One failure may be a wall on that side alone.
_MOST_RETRIES = 5
_USUAL_SIZES = 0.1, 1e3  # A start of 10 down to 0.001 may be a number of any usual size.
_FAR_OFF = 1e3  # The region soon makes up for a unit that is off by less.


def first_steps(start: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """The first step along each variable: by its start, unless that is 0 or the bounds are near."""
    usual, is_boxed = usual_steps(start, lower, upper)
    own = _SHARE_OF_START * jnp.abs(start)
    return jnp.where((own == 0) | (is_boxed & (usual < _GENEROUS * own)), usual, own)


def steps_at_the_start(limits: Limits) -> jax.Array:
    """The same for a search that is under way, in its own coordinates."""
    own = _SHARE_OF_START * jnp.abs(limits.zero)
    return jnp.where(own == 0, limits.usual, own)


def check_probes(search: Search, answers: Answers, limits: Limits) -> tuple[jax.Array, jax.Array]:
    """Returns a factor for each variable's unit, and which of the points are worth keeping.

    A first probe is made again: farther out if the function hardly felt it, but no farther than
    the usual step, and nearer if the function failed or exploded. `limits` are in step sizes.
    """
    region, retries = search.region, search.scales.retries
    is_first = search.record.spent == 0  # Then the first of the points is the centre.
    centre = jnp.where(is_first, outputs(answers)[0], outputs(region))
    effects = (norm(outputs(answers) - centre, 1) / norm(centre))[:, None]
    on_value = effects if region.residuals is None else effects**2
    nearer = jnp.maximum(jnp.sqrt(_STRONG / on_value), _MOST_SHRINK)
    factors = jnp.where((on_value > _EXPLOSIVE) & centre.any(), nearer, 1)
    if search.merit is not None:
        levels = jnp.where(is_first, answers.constraints[0], region.constraints)
        changes = jnp.abs(answers.constraints - levels) / (1 + jnp.abs(levels))
        changes = changes.max(axis=1, keepdims=True)
        nearer = jnp.maximum(jnp.sqrt(_STRONG / changes), _MOST_SHRINK)
        factors = jnp.minimum(factors, jnp.where(changes > _WILD, nearer, 1))
        effects = jnp.maximum(effects, changes)
    widest = jnp.maximum(limits.usual / search.scales.units, 1)
    factors = jnp.where(effects < _UNFELT, jnp.minimum(_FELT / effects, widest), factors)
    after_failure = jnp.where(retries == 0, _AFTER_FAILURE, _AFTER_FAILURES)
    factors = _power_of_two(jnp.where(answers.values[:, None] < jnp.inf, factors, after_failure))

    is_due = search.is_starting & (region.radius == 1) & ~search.population.is_active
    is_due &= ~search.is_noisy & (jnp.where(is_first, answers.values[0], region.value) < jnp.inf)
    offsets = jnp.abs(search.points - region.centre)
    is_along = offsets > 0.99 * norm(offsets, 1)[:, None]
    is_due &= ~is_first | ~offsets[0].any()  # Or the centre's value has not come yet.
    is_redone = is_due & is_along & (factors != 1) & (retries < _MOST_RETRIES)
    is_redone &= jnp.logical_not(limits.is_discrete)
    # Where a variable has several probes in the step, one good one is enough.
    is_redone &= ~jnp.any(is_along & ~is_redone, axis=0)
    factors = jnp.min(factors, axis=0, where=is_redone, initial=jnp.inf)
    return jnp.where(is_redone.any(axis=0), factors, 1), ~is_redone.any(axis=1)


def at_the_end(search: Search, limits: Limits) -> jax.Array:
    """A factor for each unit that the end of a descent has shown to be far off, and else 1.

    A variable may have grown, or be tiny while the region has become as narrow along it.
    """
    sizes = _SHARE_OF_START * jnp.abs(search.region.centre - limits.zero)
    widths = norm(search.region.metric, 1)
    smaller = jnp.maximum(sizes, widths / widths.max())
    # A large variable that has hardly moved may be one that is known to many digits.
    larger = jnp.minimum(sizes, jnp.abs(search.region.centre))
    may_grow = (larger > _FAR_OFF) & (not search.rules.returns_to_start)
    factors = jnp.where(smaller < 1 / _FAR_OFF, smaller, jnp.where(may_grow, larger, 1))
    return _power_of_two(jnp.where(limits.is_discrete, 1, factors))


def to_usual_sizes(limits: Limits) -> jax.Array:
    """The factors from the first steps to those that the variables would have with a start of 1.

    Sizes that are far from 1, or that come from near bounds, are taken to be meant.
    """
    factors = limits.usual / jnp.abs(limits.zero)
    is_boxed = limits.upper - limits.lower < 5 * limits.usual
    least = jnp.where(is_boxed, _GENEROUS * _SHARE_OF_START, _USUAL_SIZES[0])
    is_doubtful = (least < factors) & (factors < _USUAL_SIZES[1])
    return _power_of_two(jnp.where(is_doubtful & jnp.logical_not(limits.is_discrete), factors, 1))


def retry(search: Search, factors: jax.Array) -> Search:
    """Rescales the variables whose probes are to be made again, and counts that."""
    retries = search.scales.retries + (factors != 1)
    return rescale(search._replace(scales=search.scales._replace(retries=retries)), factors)


def rescale(search: Search, factors: jax.Array) -> Search:
    """Multiplies the units, at the start of a descent. Powers of two move no point by rounding."""
    factors = _power_of_two(factors)
    memory, region, finds, scales = search.memory, search.region, search.finds, search.scales
    archive = search.archive
    if archive is not None:
        archive = archive._replace(points=archive.points / factors, ends=archive.ends / factors)
    return search._replace(
        archive=archive,
        plan=search.plan and search.plan._replace(metric=search.plan.metric / factors[:, None]),
        points=search.points / factors,
        best=search.best / factors,
        memory=memory._replace(points=memory.points / factors),
        region=region._replace(centre=region.centre / factors),
        finds=finds._replace(point=finds.point / factors),
        ravine=search.ravine._replace(points=search.ravine.points / factors),
        scales=scales._replace(units=scales.units * factors),
    )


def _power_of_two(factors: jax.Array) -> jax.Array:
    """The nearest on a scale of logarithms. Without a mantissa, 1.5 is where rounding goes up."""
    return jax.lax.reduce_precision(factors * (1.5 / 2**0.5), jnp.finfo(factors.dtype).nexp, 0)
