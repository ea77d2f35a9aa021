"""Keeping the probes wider than the steps of a piecewise constant objective.

On a staircase few probes improve on a good centre, which the network takes as a reason to narrow
them. Once they fit on one step they see nothing, and the search would never leave it.

Flat probes alone do not show this, since a variable may have no effect. Ties do: where the
objective is continuous, two probes that change its value do not change it by the same amount.
"""

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.minimize.general.probes import DENSE, NUM_PROBES, PATH, Parabolas

_STEPS_REMEMBERED = 50  # Ties are rare once the probes are wide enough.
# The product of the shares of steps with a tie and of flat probes at which the pressure is 1. On an
# F1 score, the probes then settle where about one in thirty is flat.
_TOLERATED = 0.02
_MOST_PRESSURE = 2  # Outweighs any wish to narrow. More would overshoot the edge of a plateau.


def track_ties(
    tie_rate: jax.Array, values: jax.Array, parabolas: Parabolas, kinds: jax.Array
) -> jax.Array:
    """Updates the share of steps in which two probes tied, or a dense one saw no change."""
    ends, probe = values[2:], jnp.arange(2 * NUM_PROBES) % NUM_PROBES
    has_changed = jnp.isfinite(ends) & (ends != values[0])
    ties = (ends[:, None] == ends[None, :]) & (probe[:, None] != probe[None, :])
    has_tie = (ties & has_changed[:, None]).any() | (parabolas.flat & (kinds == DENSE)).any()
    return tie_rate + (has_tie.astype(tie_rate.dtype) - tie_rate) / _STEPS_REMEMBERED


def widened(
    control: jax.Array, kinds: jax.Array, tie_rate: jax.Array, flat_share: jax.Array
) -> jax.Array:
    """Overrules the network's `control` of each probe's radius, as far as plateaus call for it."""
    pressure = jnp.minimum(tie_rate * flat_share / _TOLERATED, _MOST_PRESSURE)
    control -= jnp.minimum(pressure, 1) * jnp.minimum(control, 0)
    return control + jnp.where(kinds == PATH, 0, pressure)
