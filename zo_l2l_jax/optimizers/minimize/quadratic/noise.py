"""The one check that may call a function noisy.

When steps keep failing, a point next to the centre is evaluated. If its value differs by enough to
explain the failures, the centre is evaluated again. Only another value there proves noise.
"""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.optimizers.minimize.quadratic.answers import Answers, outputs
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.model import NOISE
from zo_l2l_jax.optimizers.minimize.quadratic.state import (
    CHECK_NOISE,
    DESCEND,
    REPEAT,
    SUSPECT_NOISE,
    Search,
)

_FAILURES = 2  # In a row, before a check.
_CHECK_SPACING = 3  # The next check waits until a descent has spent this many times as much.
_NEIGHBOUR = 1e-6  # The distance of the neighbouring point, in probes.
_LEAST_RADIUS = 1e3  # In tolerances. In a smaller region no neighbour is near enough.
# The neighbour must differ by the first share of the model's last error, and by the second
# multiple of what a smooth function would, given its distance.
_SHARE_OF_ERROR, _SMOOTH_MARGIN = 1e-3, 300
_FLOAT32_ROUNDING = 2e-6  # Values that differ by less than this share of their size are equal.


def ask(before: Search, proposed: Search, probe: jax.Array, limits: Limits) -> Search:
    """Puts the neighbour or the centre in place of the first point, if either is due."""
    region, record, trial = before.region, before.record, proposed.trial
    has_failed = (before.trial.purpose == DESCEND) & (record.failures >= _FAILURES)
    checks = has_failed & (record.spent >= record.next_check) & ~before.is_noisy
    checks &= region.radius > _LEAST_RADIUS * limits.tol
    repeats = before.trial.purpose == SUSPECT_NOISE
    distance = jnp.maximum(_NEIGHBOUR, limits.tol / region.radius)
    first = jnp.where(
        checks | repeats, region.centre + checks * distance * probe, proposed.points[0]
    )
    next_check = jnp.where(checks, _CHECK_SPACING * record.spent, record.next_check)
    return proposed._replace(
        points=proposed.points.at[0].set(first),
        trial=trial._replace(
            purpose=jnp.where(repeats, REPEAT, jnp.where(checks, CHECK_NOISE, trial.purpose)),
            length=jnp.where(checks, distance, trial.length),
        ),
        record=record._replace(next_check=next_check),
    )


def tell(search: Search, answers: Answers) -> Search:
    """Draws the conclusion from the neighbour's or the centre's value."""
    region, trial, value = search.region, search.trial, answers.values[0]
    difference = jnp.abs(value - region.value)
    differs = (value < jnp.inf) & (difference > _FLOAT32_ROUNDING * jnp.abs(value))
    least = search.record.error * jnp.maximum(_SHARE_OF_ERROR, _SMOOTH_MARGIN * trial.length)
    # With several points under way, the centre may have moved on meanwhile.
    apart = norm(search.points[0] - region.centre) / (region.radius * norm(region.metric))
    differs &= apart <= jnp.where(trial.purpose == REPEAT, epsilon(apart) ** 2, 10 * trial.length)
    is_suspected = (trial.purpose == CHECK_NOISE) & differs & (difference > least)
    is_proven = (trial.purpose == REPEAT) & differs
    is_its_part = is_proven & (np.arange(len(search.log_variances)) == NOISE)
    log_variance = 2 * jnp.log(norm(outputs(answers)[0] - outputs(region)))
    return search._replace(
        trial=trial._replace(purpose=jnp.where(is_suspected, SUSPECT_NOISE, trial.purpose)),
        is_noisy=search.is_noisy | is_proven,
        log_variances=jnp.where(is_its_part, log_variance, search.log_variances),
    )
