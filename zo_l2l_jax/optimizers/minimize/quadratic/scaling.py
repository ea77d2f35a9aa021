"""Each variable's scale: guessed from its start and bounds, and corrected by its first probe."""

from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.quadratic.knobs import K
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    Answers,
    Limits,
    Search,
    norm,
    outputs,
    tiny,
)

_GENEROUS = 1e7  # Bounds this many times as wide as the start is large, or as 1, stand for none.
_MOST_RETRIES = 5


def usual_steps(start: jax.Array, lower: Any, upper: Any) -> tuple[jax.Array, jax.Array]:
    """The step of each variable if its start says nothing, and whether that is from its bounds."""
    quarter = upper / 4 - lower / 4
    is_boxed = (quarter > 0) & (quarter / _GENEROUS < jnp.maximum(jnp.abs(start), 1))
    return jnp.where(is_boxed, quarter, 1), is_boxed


def first_steps(start: jax.Array, lower: Any, upper: Any, is_fit: bool) -> jax.Array:
    """The first step along each variable."""
    (usual, is_boxed), own = (
        usual_steps(start, lower, upper),
        K["lshare" if is_fit else "share"] * jnp.abs(start),
    )
    is_usual = jnp.where(
        is_boxed, usual < K["deadb"] * own, (usual < K["dead"] * own) & (own < K["dead"] * usual)
    )
    return jnp.where(is_usual | (own == 0), usual, own)


def check_probes(search: Search, answers: Answers, limits: Limits) -> tuple[jax.Array, jax.Array]:
    """Returns a factor for each variable's unit, and which of the points are worth keeping.

    A first probe is made again, farther out, if the function hardly felt it, and nearer if the
    function failed or exploded.
    """
    region, dimension = search.region, len(search.region.centre)
    # In a first step of several points, the first is the centre.
    is_first = search.record.spent == 0
    centre = jnp.where(is_first, outputs(answers)[0], outputs(region))
    offsets = jnp.abs(search.points - region.centre)
    is_along = offsets > 0.99 * norm(offsets, 1)[:, None]
    power = 1 if region.residuals is None else 2
    effects = (norm(outputs(answers) - centre, 1) / norm(centre)) ** 1
    has_failed = answers.values == jnp.inf
    wider = jnp.where(effects < K["unfelt"], K["aim"] / (effects + tiny(effects)), 1)
    nearer = jnp.where(
        effects**power > K["huge"], jnp.maximum(jnp.sqrt(K["hugeaim"] / effects**power), 1e-3), 1
    )
    nearer = jnp.where(jnp.any(centre != 0), nearer, 1)
    retries = search.scales.retries
    # One failure may be a wall, and the other side is tried at nearly the same distance.
    factors = jnp.where(
        has_failed[:, None], jnp.where(retries == 0, 0.25, 0.01), (wider * nearer)[:, None]
    )
    factors = _power_of_two(
        jnp.minimum(factors, jnp.maximum(limits.usual / search.scales.units, 1))
    )
    is_due = (search.record.spent <= dimension) & ~search.population.is_active & ~search.is_noisy
    is_due &= jnp.where(is_first, answers.values[0], region.value) < jnp.inf
    is_redone = is_due & is_along & (factors != 1) & (retries < _MOST_RETRIES)
    # Where a variable has several probes in the step, one good one is enough.
    is_redone &= ~jnp.any(is_along & ~is_redone, axis=0)
    factors = jnp.min(factors, axis=0, where=is_redone, initial=jnp.inf)
    return jnp.where(is_redone.any(axis=0), factors, 1), ~is_redone.any(axis=1)


def retry(search: Search, factors: jax.Array) -> Search:
    """Rescales the variables whose probes are to be made again, and counts that."""
    retries = search.scales.retries + (factors != 1)
    return rescale(search._replace(scales=search.scales._replace(retries=retries)), factors)


def rescale(search: Search, factors: jax.Array) -> Search:
    """Multiplies the units, at the start of a descent. Powers of two move no point by rounding."""
    factors = _power_of_two(factors)
    memory, region, finds, scales = search.memory, search.region, search.finds, search.scales
    return search._replace(
        points=search.points / factors,
        best=search.best / factors,
        memory=memory._replace(points=memory.points / factors),
        region=region._replace(centre=region.centre / factors),
        finds=finds._replace(point=finds.point / factors),
        scales=scales._replace(units=scales.units * factors),
    )


def _power_of_two(factors: jax.Array) -> jax.Array:
    return jnp.ldexp(jnp.ones_like(factors), jnp.frexp(factors * 2**0.5)[1] - 1)
