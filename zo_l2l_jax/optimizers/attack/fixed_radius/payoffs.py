"""What each kind of move has gained of late, which decides its share of the queries.

`payoffs` has a row for each kind: a running sum of the margin's falls, and that sum's weight.
"""

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import TINY


def credited(payoffs: jax.Array, rise: jax.Array, forgetting: float) -> jax.Array:
    """Each row as it would be, had its kind made the move that raised the margin by `rise`."""
    return (1 - forgetting) * payoffs + jnp.stack([jnp.maximum(-rise, 0), 1.0])[None]


def relative_gains(payoffs: jax.Array, prior: float) -> jax.Array:
    """Each kind's mean gain over that of all moves. It starts at 1, with the weight `prior`."""
    gains, counts = payoffs.T
    usual = (gains.sum() + TINY) / (counts.sum() + 1)
    return (gains / usual + prior) / (counts + prior)
