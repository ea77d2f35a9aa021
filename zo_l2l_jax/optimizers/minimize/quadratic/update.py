"""One step of the quadratic optimizer, on flat vectors."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import inverse
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import (
    judging,
    polling,
    ravine,
    restarts,
    sampling,
    scaling,
)
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import forecast
from zo_l2l_jax.optimizers.minimize.quadratic.model import fit
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params
from zo_l2l_jax.optimizers.minimize.quadratic.proposing import propose
from zo_l2l_jax.optimizers.minimize.quadratic.state import Answers, Design, Limits, Search


def update(
    params: Params | None,
    search: Search,
    feedback: jax.Array,
    draws: jax.Array,
    limits: Limits,
    design: Design,
    jacobian: jax.Array | None = None,
) -> Search:
    """Takes the values or the residuals at `search.points`, and chooses the next points.

    Args:
      params: the network's weights, if any. They were trained on values, and serve only those.
      search: the search so far.
      feedback: a value or a row of residuals for each point.
      draws: standard normal, with a row for each variable or each point, whichever are more.
      limits: in step sizes.
      design: which parts of the method are in use.
      jacobian: what the residuals' Jacobian is expected to be, in step sizes.
    """
    answers, before = _read(feedback), search
    factors, is_kept = jnp.ones_like(search.best), jnp.ones_like(answers.values, bool)
    if design.finds_scales:
        factors, is_kept = scaling.check_probes(search, answers, limits)
    search, control = judging.judge(
        params if answers.residuals is None else None, search, answers, is_kept
    )
    search = _with_best(search, before, answers.values)
    polled = polling.advance(
        before._replace(best=search.best, best_value=search.best_value),
        answers.values,
        limits,
        design.may_restart,
    )
    if design.finds_scales:
        search = scaling.retry(search, factors)
    if jacobian is not None:
        jacobian = jacobian * search.scales.units * (search.finds.descents == 0)
        search = _without_first_probes(search, jacobian)

    own = limits.in_units(search.scales.units)
    if design.may_restart:
        search = select(
            search.population.is_active, sampling.absorb(search, answers.values, own), search
        )
    from_offsets = inverse(search.region.metric) / search.region.radius
    search = search._replace(
        memory=judging.remember(search, answers, is_kept, from_offsets, control)
    )

    def by_model(search: Search) -> tuple[Search, jax.Array]:
        model = fit(search, from_offsets, control, jacobian)
        expected = forecast(model, search.region, from_offsets, own if design.is_bounded else None)
        proposed = propose(
            search, model, expected, from_offsets, control, draws, own, design.is_bounded
        )
        if design.may_restart:
            proposed = select(
                sampling.goes_on(search, expected.misses, from_offsets),
                search._replace(log_variances=model.log_variances),
                proposed._replace(population=search.population._replace(is_active=False)),
            )
        return proposed, restarts.is_over(proposed, expected.variation, own)

    if design.may_restart:
        # While sampling, the model is tried once in each generation.
        is_due = ~search.population.is_active | (search.population.filled == 0)
        search, is_over = cond(is_due, by_model, lambda same: (same, False), search)
        search, is_trapped = restarts.look_for_trap(search)
        is_over |= is_trapped | sampling.is_lost(search)
        onward = sampling.take_over(search)
        if answers.residuals is None:  # A model of the residuals bends with the valley.
            onward = ravine.follow(onward, from_offsets, own)
    else:
        (onward, is_over), is_trapped = by_model(search), jnp.array(False)
        search = onward
    restarted = restarts.restart(search, draws[-1], own, is_trapped, design.may_restart)
    restarted = polling.begin(
        restarted, limits.in_units(restarted.scales.units), design.may_restart
    )
    search = select(is_over, restarted, onward)
    # The memory is empty during a poll, so its large arrays need not be selected.
    polled = polled._replace(memory=search.memory._replace(ages=polled.memory.ages))
    search = select(polling.is_polling(before), polled, search)
    own = limits.in_units(search.scales.units)
    if design.may_restart:
        search = select(search.population.is_active, sampling.sample(search, draws, own), search)
    return polling.ask(search, own)


def _without_first_probes(search: Search, jacobian: jax.Array) -> Search:
    """A Jacobian that is known in advance stands in for a probe along each variable."""
    count, dimension = search.points.shape
    is_due = (search.record.spent == count) & (search.region.value < jnp.inf) & jacobian.any()
    return search._replace(
        record=search.record._replace(spent=search.record.spent + is_due * dimension)
    )


def _read(feedback: jax.Array) -> Answers:
    values = feedback if feedback.ndim == 1 else jnp.sum(feedback**2, axis=1)
    is_finite = jnp.isfinite(values)
    residuals = None if feedback.ndim == 1 else jnp.where(is_finite[:, None], feedback, 0)
    return Answers(jnp.where(is_finite, values, jnp.inf), residuals)


def _with_best(search: Search, before: Search, values: jax.Array) -> Search:
    """The best point has the lowest value or, under noise, is the last that the model moved to."""
    point, value = judging.lowest(search.points, values)
    has_moved = jnp.any(search.region.centre != before.region.centre) & (
        values[0] < search.finds.value
    )
    best, best_value = select(
        jnp.where(search.is_noisy, has_moved, value < search.best_value),
        select(search.is_noisy, (search.points[0], values[0]), (point, value)),
        (search.best, search.best_value),
    )
    first = jnp.where(search.finds.first_value < jnp.inf, search.finds.first_value, value)
    finds = search.finds._replace(first_value=first)
    return search._replace(best=best, best_value=best_value, finds=finds)
