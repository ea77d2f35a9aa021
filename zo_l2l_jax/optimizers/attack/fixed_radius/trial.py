"""What came of one move."""

from typing import NamedTuple

import jax

from zo_l2l_jax.core.threat import Threat


class Trial(NamedTuple):
    """What every kind of move learns from.

    Attributes:
      threat: that of the attack.
      change, proposal: the best change before the move, and the one that was tried.
      step: the query minus the best query before it, as rounded.
      margins: the query's, one for each rival.
      rise: how far the least of them exceeds the best before, or 0 if either is unknown.
      is_accepted: whether the proposal is the best change now.
    """

    threat: Threat
    change: jax.Array
    proposal: jax.Array
    step: jax.Array
    margins: jax.Array
    rise: jax.Array
    is_accepted: jax.Array
