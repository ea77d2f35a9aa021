"""One step of the quadratic optimizer, on flat vectors."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.quadratic import judging, restarts, sampling
from zo_l2l_jax.optimizers.minimize.quadratic.model import fit
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.proposing import propose
from zo_l2l_jax.optimizers.minimize.quadratic.state import Limits, Search, choose, norm

_WIDEST_SPREAD = 1e4  # Of a generation whose values are all equal.


def update(
    params: Params | None,
    search: Search,
    values: jax.Array,
    draws: jax.Array,
    limits: Limits,
    *,
    is_bounded: bool,
    may_restart: bool,
) -> Search:
    """Takes the values at `search.points`, and chooses the next points.

    `draws` is standard normal, with a row for each variable or each point, whichever are more.
    """
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    before = search
    search, control = judging.judge(params, search, values)
    search = _with_best(search, before, values)
    is_sampling = search.population.is_active
    if may_restart:
        search = choose(is_sampling, sampling.absorb(search, values, limits), search)
    from_offsets = jnp.linalg.inv(search.region.metric) / search.region.radius
    search = search._replace(memory=judging.remember(search, values, from_offsets, control))

    def by_model(search: Search) -> tuple[Search, jax.Array]:
        model = fit(search, from_offsets, control)
        proposed = propose(search, model, from_offsets, control, draws, limits, is_bounded)
        if may_restart:
            population = search.population._replace(is_active=False)
            # Samples that have closed in on another basin would leave the best point unrefined.
            has_strayed = norm(from_offsets @ (population.mean - search.region.centre)) > 5
            proposed = choose(
                ~is_sampling | has_strayed | sampling.is_predictable(search, model),
                proposed._replace(population=population),
                search._replace(log_variances=model.log_variances),
            )
        return proposed, restarts.is_over(proposed, model.unit, limits)

    if not may_restart:
        search, is_over = by_model(search)
        return search._replace(has_converged=search.has_converged | is_over)

    # While sampling, the model is tried once in each generation.
    is_due = ~is_sampling | (search.population.filled == 0)
    search, is_over = jax.lax.cond(is_due, by_model, lambda same: (same, False), search)
    is_over |= (search.population.spread > _WIDEST_SPREAD) & (
        jnp.ptp(search.population.values) == 0
    )
    search, is_trapped = restarts.look_for_trap(search)
    restarted = restarts.restart(search, draws[-1], limits, is_trapped)
    search = choose(is_over | is_trapped, restarted, sampling.take_over(search))
    return choose(search.population.is_active, sampling.sample(search, draws, limits), search)


def _with_best(search: Search, before: Search, values: jax.Array) -> Search:
    """The best point has the lowest value or, under noise, is the last that the model moved to."""
    point, value = judging.lowest(search.points, values)
    has_moved = (search.region.value < before.region.value) & (values[0] < search.finds.value)
    best, best_value = choose(
        jnp.where(search.is_noisy, has_moved, value < search.best_value),
        choose(search.is_noisy, (search.points[0], values[0]), (point, value)),
        (search.best, search.best_value),
    )
    first = jnp.where(search.finds.first_value < jnp.inf, search.finds.first_value, value)
    finds = search.finds._replace(first_value=first)
    return search._replace(best=best, best_value=best_value, finds=finds)
