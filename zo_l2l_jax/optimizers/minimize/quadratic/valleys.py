"""How a budget is spent across valleys: when a descent is left, and how the next one begins.

A descent that lags too far behind the best for its pace is dropped. On a scarce budget, one that
leads is paused once it only polishes, and is taken up again shortly before the budget ends. The
next descent begins with a survey away from the earlier ends or, on a rough landscape, by sampling.
A network can correct these decisions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic import restarts, scaling, survey
from zo_l2l_jax.optimizers.minimize.quadratic.answers import feasible_value
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Design, Limits
from zo_l2l_jax.optimizers.minimize.quadratic.network import Params, ValleyControls, valley_controls
from zo_l2l_jax.optimizers.minimize.quadratic.state import Search, is_due

# Numbers of evaluations are multiples of the number of variables plus one. The constants were tuned
# on rugged functions of our own, and on the development seeds of the pendulum and the pelts.
_SCARCE = 60.0  # With a larger budget, polishing the first minimum costs too little to put off.
_RESERVE = 3.0  # For finishing a paused descent.
_SURVEY = 1.5
_PATIENCE = 2.0  # A descent is dropped if it would not catch up in this many periods.
# It only polishes if two periods gain less than this share of its value and of all its gain, and
# the second at most the next share of the first. Level gains would be a crawl along a valley.
_POLISH, _FADING = 0.03, 0.7
_SAME_VALLEY = 0.12  # In steps along each variable.
_TABU = 1.0  # Likewise: a survey keeps this far from where descents have ended.
_ROUGH = 0.3  # The share of failed steps from which sampling suits a landscape better.


class Leave(NamedTuple):
    """Why a descent ends before its minimum."""

    is_dropped: Any = False
    is_paused: Any = False
    is_recalled: Any = False  # The paused descent needs the rest of the budget.


def count(search: Search, is_told: jax.Array, draw: jax.Array) -> Search:
    """Counts a step's evaluations. The first step also draws the sides of the first probes."""
    plan = search.plan
    is_drawn = (plan.spent == 0) & (search.region.residuals is None)
    sides = jnp.where(is_drawn & (draw < 0), -1, plan.sides)
    return search._replace(plan=plan._replace(spent=plan.spent + is_told.sum(), sides=sides))


def controls(params: Params | None, search: Search, limits: Limits) -> ValleyControls:
    """What the network makes of the search so far."""
    plan, finds, record, size = search.plan, search.finds, search.record, len(search.best) + 1
    value, gain = search.region.value, jnp.abs(finds.first_value - search.best_value)
    features = [
        jnp.log((limits.budget - plan.spent + 1) / (15 * size)),
        jnp.log((record.spent + 1) / (5 * size)),
        jnp.log1p(finds.descents) - 1,
        5 * record.failure_rate - 1,
        2 * record.success_rate - 1,
        jnp.log(search.region.radius) / 2 + 1,
        jnp.tanh(3 * (value - finds.value) / gain),
        jnp.log(_apart(search.region.centre, finds.point)),
        np.log(np.clip(size, 3, 7) / 5),  # Within the range that training covers.
    ]
    return valley_controls(params, jnp.array(features, value.dtype))


def review(search: Search, limits: Limits, control: ValleyControls) -> tuple[Search, Leave]:
    """At the end of a period, notes the descent's value and decides whether to leave it."""
    plan, finds, size = search.plan, search.finds, len(search.best) + 1
    value, left = feasible_value(search, search.region), limits.budget - plan.spent
    is_turn = is_due(search, 1) & ~search.is_noisy & ~survey.is_surveying(search)
    recent = jnp.append(plan.recent, value)
    search = search._replace(plan=plan._replace(recent=jnp.where(is_turn, recent[1:], plan.recent)))
    is_turn &= ~search.population.is_active
    (earlier, later), lag = -jnp.diff(recent), value - finds.value

    pace = later + jnp.where(earlier < jnp.inf, earlier / 4, 0)  # One idle period is no verdict.
    is_behind = lag > _PATIENCE * jnp.exp(control.patience) * pace
    worth = jnp.minimum(jnp.abs(value), jnp.abs(finds.first_value - value))
    is_polishing = earlier + later < _POLISH * jnp.exp(2 * control.polish) * worth
    is_polishing &= later <= _FADING * earlier
    is_new = (finds.descents == 0) | (_apart(search.region.centre, finds.point) > _SAME_VALLEY)
    has_time = _is_scarce(search, limits) & (left > _RESERVE * size + search.record.spent / 2)
    return search, Leave(
        is_dropped=is_turn & is_behind & _is_rugged(search),
        is_paused=is_turn & (lag < 0) & is_polishing & is_new & has_time,
        is_recalled=(plan.radius > 0) & (left <= _RESERVE * size) & ~(lag < 0),
    )


def go_on(
    ended: Search,
    search: Search,
    leave: Leave,
    in_steps: Limits,
    design: Design,
    control: ValleyControls,
) -> Search:
    """Adapts the descent that `restarts.restart` has begun after `ended`."""
    search, size = _with_end(ended, search, leave), len(search.best) + 1
    is_rugged, is_scarce = _is_rugged(search), _is_scarce(search, in_steps)
    if design.finds_scales:
        # A start such as 0.01 may give its variable's scale, or only stand for 0. Both are tried.
        is_widened = is_rugged & ~search.plan.is_widened
        turn = 1.0 * is_widened - search.plan.is_widened
        search = scaling.rescale(search, scaling.to_usual_sizes(in_steps) ** turn)
        search = search._replace(plan=search.plan._replace(is_widened=is_widened))
    limits, plan, best = in_steps.in_units(search.scales.units), search.plan, search.finds.point

    is_rough = ended.record.failure_rate > _ROUGH * jnp.exp(control.roughness)
    samples = design.may_sample & jnp.where(is_scarce, is_rough, search.population.is_active)
    centre = jnp.where(samples & is_scarce, best, limits.nearest(search.region.centre))
    begun = restarts.begin_descent(search, centre, limits, samples)
    begun = survey.begin(
        begun,
        ~samples * _SURVEY * jnp.exp(control.survey) * size,
        (limits.grid is None) * _TABU * jnp.exp(control.tabu),
    )

    resumed = restarts.begin_descent(search, best, limits, False, plan.radius, plan.metric)
    # Its pause was no end, so it must not count as a return to one.
    finds = search.finds._replace(value=jnp.full_like(plan.radius, jnp.inf))
    resumed = resumed._replace(plan=resumed.plan._replace(radius=0 * plan.radius), finds=finds)
    is_last = limits.budget - plan.spent <= (_RESERVE + _SURVEY) * size
    return select((plan.radius > 0) & is_last, resumed, begun)


def _with_end(ended: Search, search: Search, leave: Leave) -> Search:
    """Notes where the descent was left and, if it leads, how to take it up again."""
    plan, region, to_own = search.plan, ended.region, ended.scales.units / search.scales.units
    paused = plan._replace(
        radius=leave.is_paused * region.radius, metric=to_own[:, None] * region.metric
    )
    plan = select(feasible_value(ended, region) < ended.finds.value, paused, plan)
    ends = jnp.concatenate([(to_own * region.centre)[None], search.archive.ends[:-1]])
    return search._replace(plan=plan, archive=search.archive._replace(ends=ends))


def _is_scarce(search: Search, limits: Limits) -> jax.Array:
    return limits.budget < _SCARCE * (len(search.best) + 1)


def _is_rugged(search: Search) -> jax.Array:
    """Whether some descent has not ended at the best minimum."""
    return search.finds.descents > search.finds.hits


def _apart(first: jax.Array, second: jax.Array) -> jax.Array:
    return norm(first - second) / len(first) ** 0.5
