"""One step of the quadratic optimizer, on flat vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.linalg import inverse
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import (
    constrained,
    judging,
    polling,
    ravine,
    restarts,
    sampling,
    scaling,
    survey,
    valleys,
)
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Answers, Arrival, feasible_value
from zo_l2l_jax.optimizers.minimize.quadratic.forecast import forecast
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Design, Limits
from zo_l2l_jax.optimizers.minimize.quadratic.model import fit
from zo_l2l_jax.optimizers.minimize.quadratic.network import Controls, Params
from zo_l2l_jax.optimizers.minimize.quadratic.proposing import propose
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search


class Step(NamedTuple):
    """All that a step is given, apart from the search.

    Attributes:
      params: the network's weights, if any. They were trained on values, and serve only those.
      answers: at `search.points`.
      draws: standard normal, with a row for each variable or each point, and at least two.
      limits: in step sizes.
      design: which parts of the method are in use.
      jacobian: what the residuals' Jacobian is expected to be, in step sizes.
      arrival: how the points came to be told.
    """

    params: Params | None
    answers: Answers
    draws: jax.Array
    limits: Limits
    design: Design
    jacobian: jax.Array | None = None
    arrival: Arrival = Arrival()

    def own_limits(self, search: Search) -> Limits:
        return self.limits.in_units(search.scales.units)

    def own_jacobian(self, search: Search) -> jax.Array | None:
        if self.jacobian is None:
            return None
        return self.jacobian * search.scales.units * (search.finds.descents == 0)


def update(search: Search, step: Step) -> Search:
    """Takes the answers at `search.points`, and chooses the next points."""
    design, arrival = step.design, step.arrival
    if design.may_restart:
        is_told = _rows(search, arrival.is_told)
        search = survey.note(search, step.answers, is_told)
        search = valleys.count(search, is_told, step.draws[0])
    before, (search, control, from_offsets) = search, _take(search, step)

    def poll(search: Search) -> Search:
        noted = judging.with_best(before, before, step.answers)._replace(memory=search.memory)
        values = feasible_value(search, step.answers)
        return polling.advance(noted, values, arrival.is_told, step.limits, design.may_restart)

    def descend(search: Search) -> Search:
        return _descend(search, step, control, from_offsets)

    search = _branch(polling.is_polling(before), poll, descend, search)
    search = search._replace(has_converged=search.has_converged & ~restarts.is_outdone(search))
    limits = step.own_limits(search)
    if design.may_sample:
        sampled = sampling.sample(search, step.draws, limits)
        search = select(search.population.is_active, sampled, search)
    if design.may_restart:
        is_due = survey.is_surveying(search) & ~polling.is_polling(search) & arrival.refits
        search = _branch(
            is_due, lambda own: survey.propose(own, step.draws, limits, arrival), _same, search
        )
    return polling.ask(search, limits, arrival)


def _take(search: Search, step: Step) -> tuple[Search, Controls, jax.Array]:
    """The first half of a step. It also returns the map from offsets to the region's steps."""
    answers, design, arrival, before = step.answers, step.design, step.arrival, search
    # A point of an earlier descent would lead this one back, which only a new low is worth.
    is_new_low = feasible_value(search, answers) < search.finds.value - restarts.rounding(search, 1)
    is_kept = _rows(search, arrival.is_told) & (jnp.logical_not(arrival.is_stale) | is_new_low)
    if design.finds_scales:
        factors, is_sound = scaling.check_probes(search, answers, step.limits)
        is_probe = arrival.is_own & (search.archive is None or ~survey.is_surveying(search))
        factors, is_kept = jnp.where(is_probe, factors, 1), is_kept & (is_sound | ~is_probe)
    params = step.params if answers.residuals is None and search.merit is None else None
    search, control = judging.judge(params, search, answers, is_kept, arrival)
    search = judging.with_best(search, before, answers)
    if design.finds_scales:
        search = scaling.retry(search, factors)
    if (jacobian := step.own_jacobian(search)) is not None:
        search = _without_first_probes(search, jacobian)
    if design.may_sample:
        values, are_own = jnp.where(is_kept, answers.values, jnp.inf), arrival.waiting is None
        absorbed = sampling.absorb(search, values, step.own_limits(search), are_own)
        search = select(search.population.is_active & is_kept.any(), absorbed, search)

    from_offsets = inverse(search.region.metric) / search.region.radius
    memory = judging.remember(search, answers, is_kept, from_offsets, control)
    search = search._replace(memory=memory)
    if arrival.waiting is not None:
        is_given = is_kept[0] & ~arrival.is_own & arrival.refits
        factor = jnp.where(is_given, judging.closed_in(search, from_offsets), 1)
        region = search.region._replace(radius=factor * search.region.radius)
        search, from_offsets = search._replace(region=region), from_offsets / factor
    return search, control, from_offsets


def _descend(search: Search, step: Step, control: Controls, from_offsets: jax.Array) -> Search:
    """The second half of a step: the model's next points, or the start of another descent."""
    design, limits = step.design, step.own_limits(search)
    is_due: Any = step.arrival.refits
    if design.may_restart:
        # While sampling, the model is tried once in each generation.
        is_due &= ~search.population.is_active | (search.population.filled == 0)
        is_due &= ~survey.is_surveying(search)

    def by_model(search: Search) -> tuple[Search, jax.Array]:
        return _by_model(search, step, control, from_offsets)

    if is_due is True:
        search, is_over = by_model(search)
    else:
        search, is_over = cond(is_due, by_model, lambda same: (same, False), search)
    is_trapped: Any = False
    if design.may_sample:
        search, is_trapped = restarts.look_for_trap(search)
        is_over |= is_trapped | sampling.is_lost(search)

    leave, plans = valleys.Leave(), design.may_restart and step.answers.residuals is None
    if plans:
        advice = valleys.controls(step.params, search, limits)
        search, leave = valleys.review(search, limits, advice)
    is_left = ~is_over & (leave.is_dropped | leave.is_paused | leave.is_recalled)
    leave, is_over = leave._replace(is_paused=leave.is_paused & is_left), is_over | is_left

    def start_again(ended: Search) -> Search:
        search = restarts.restart(ended, step.draws[-1], limits, is_trapped, is_left, design)
        if plans:
            search = valleys.go_on(ended, search, leave, step.limits, design, advice)
        return polling.begin(search, step.own_limits(search), design.may_restart)

    def go_on(search: Search) -> Search:
        if design.may_sample:
            search = sampling.take_over(search)
        if design.may_sample and step.answers.residuals is None:  # Their model bends with a valley.
            search = ravine.follow(search, from_offsets, limits)
        return search

    return _branch(is_over, start_again, go_on, search)


def _by_model(
    search: Search, step: Step, control: Controls, from_offsets: jax.Array
) -> tuple[Search, jax.Array]:
    """Returns the search with the model's points, and whether the descent is over."""
    design, limits = step.design, step.own_limits(search)
    model = fit(search, from_offsets, control, step.own_jacobian(search))
    if limits.grid is not None:  # Choices have no order, so a model cannot move them.
        limits = limits.holding(limits.grid.is_choice, search.region.centre)
    if search.merit is None and limits.grid is None:
        expected = forecast(
            model, search.region, from_offsets, limits if design.is_bounded else None
        )
    else:
        expected = constrained.forecast(model, search, from_offsets, limits, step.draws)
    given = control, step.draws, limits, design.is_bounded, step.arrival
    proposed = propose(search, model, expected, from_offsets, *given)
    if design.may_sample:
        proposed = select(
            sampling.goes_on(search, expected.misses, from_offsets),
            search._replace(log_variances=model.log_variances),
            proposed._replace(population=search.population._replace(is_active=False)),
        )
    return proposed, restarts.is_over(proposed, expected.variation, limits)


def _without_first_probes(search: Search, jacobian: jax.Array) -> Search:
    """A Jacobian that is known in advance stands in for a probe along each variable."""
    count, dimension = search.points.shape
    is_due = (search.record.spent == count) & (search.region.value < jnp.inf) & jacobian.any()
    return search._replace(
        record=search.record._replace(spent=search.record.spent + is_due * dimension)
    )


def _branch(
    condition: Any,
    if_true: Callable[[Search], Search],
    if_false: Callable[[Search], Search],
    search: Search,
) -> Search:
    """`cond`, which spares copying the memory's residuals. Neither branch may change them."""

    def without_residuals(branch: Callable[[Search], Search]) -> Callable[[None], Search]:
        def run(_: None) -> Search:
            after = jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype), branch(search), search
            )
            return after._replace(memory=after.memory._replace(residuals=None))

        return run

    after = cond(condition, without_residuals(if_true), without_residuals(if_false), None)
    return after._replace(memory=after.memory._replace(residuals=search.memory.residuals))


def _same(search: Search) -> Search:
    return search


def _rows(search: Search, flags: Any) -> jax.Array:
    return jnp.broadcast_to(flags, search.points.shape[:1])
